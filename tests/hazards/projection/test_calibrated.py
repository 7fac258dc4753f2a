"""The calibrated 1996 model, against the paper's Tables 2 and 3 and a plain NumPy projection."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import calibrate_1996 as script
from hazards.errors import DataWarning
from hazards.projection.options import PATHS as DEFAULT_PATHS
from hazards.projection.severity import Severity
from hazards.published import calibrated

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")
PATHS = 1000
ONE_CASE = {"unemploy": 8, "divorce": 5, "income_group": "INCLL", "ltv": 1.0, "market_rate": 0.1}


@pytest.fixture(scope="module")
def result():
    with pytest.warns(DataWarning, match="adding 10.9 points a year"):
        return script.project_cases(PATHS, seed=0)


def test_the_cells_that_it_never_saw_are_near_the_papers(result):
    errors = script.relative_errors(result)
    held_out = errors.loc[~errors["calibrates"], script.MEASURES].abs()
    assert (len(errors), len(held_out)) == (72, 48)
    assert (held_out.median() < 0.10).all() and (held_out.max() < 0.30).all()


def test_the_product_projects_what_the_script_calibrates(result):
    values = calibrated.PROCESS | {
        "prepay_level": calibrated.PREPAY_LEVEL,
        "default_level": calibrated.DEFAULT_LEVEL,
        "B": calibrated.DISPERSION.B,
        "extra_growth": calibrated.EXTRA_GROWTH,
    }
    expected = script.Replica(result.cases, PATHS).project(values)
    expected[:, 1] *= Severity(calibrated.SEVERITY_BREAKS, calibrated.SEVERITIES).of(result.cases)
    np.testing.assert_allclose(result.cases[script.MEASURES], expected, rtol=1e-6)


def test_its_values_are_labelled_as_calibrated(result):
    assumed = result.assumptions.set_index("subject")["assumption"]
    for subject in ("baselines", "dispersion", "extra growth", "severity", *calibrated.PROCESS):
        assert "calibrated" in assumed[subject]
    assert "calibrated" in result.source


def test_a_stated_process_wins_and_a_stated_path_gets_the_extra_growth_too():
    still = {"growth_volatility": 0, "rate_volatility": 0, "house_price_growth": 0.02}
    drawn = script.project_cases(1, 0, cases=ONE_CASE, process=script.RATES | still)
    path = pd.DataFrame({"quarter": range(1, 61), "market_rate": 0.1, "house_price_growth": 0.02})
    stated = script.project_cases(DEFAULT_PATHS, 0, cases=ONE_CASE, process=None, scenarios=path)
    np.testing.assert_allclose(drawn.cases[script.MEASURES], stated.cases[script.MEASURES])
