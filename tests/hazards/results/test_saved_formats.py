"""Fits saved in every format must keep opening, whole. Never regenerate these files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hazards import Fit, InputError

SAVED = json.loads(Path(__file__).with_name("saved_format_1.json").read_text())  # simulated loans


def test_format_1_predicts_as_it_did_when_saved():
    fit = Fit.from_dict(SAVED["fit"])
    predicted = fit.predict(pd.DataFrame(SAVED["rows"]))
    np.testing.assert_allclose(predicted, pd.DataFrame(SAVED["predicted"]), rtol=1e-12)
    assert fit.joint_cov.tolist() == SAVED["fit"]["joint_cov"]


def test_a_newer_format_is_refused():
    with pytest.raises(InputError, match="format version 99"):
        Fit.from_dict(SAVED["fit"] | {"format_version": 99})
