"""What a release offered keeps working, and what it stored keeps opening.

`store_release.py` made the files beside this one. The loans in them are simulated.
"""

import json
import runpy
import tarfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from hazards import Fit, open_study
from pipelines.running.listing import first_damaged
from pipelines.running.runner import store_for
from tests.conftest import needs_lightgbm

HERE = Path(__file__).parent
RELEASES = [file.stem for file in sorted(HERE.glob("*.json"))]
interface = SimpleNamespace(**runpy.run_path(HERE / "interface.py"))


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def offered(release):
    return json.loads((HERE / f"{release}.json").read_text())


@pytest.fixture
def stored(release, tmp_path):
    with tarfile.open(HERE / f"{release}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_every_call_of_the_library_still_binds(offered):
    now = dict(interface.library())
    assert offered["library"].keys() <= now.keys()
    for name, old in offered["library"].items():
        if old is not None:
            assert_same_calls_work(name, old, now[name])


def assert_same_calls_work(name, old, new):
    by_name = {parameter: default for parameter, _, default in new}
    by_position = [parameter for parameter, kind, _ in new if kind != "KEYWORD_ONLY"]
    positional = [parameter for parameter, kind, _ in old if kind != "KEYWORD_ONLY"]
    assert by_position[: len(positional)] == positional, name
    for parameter, _, default in old:
        now = by_name.pop(parameter)
        if (name, parameter) == ("fit_cox", "max_rows"):  # it now samples only when asked to
            default = "None"
        assert default in (None, now), f"{name}: the default of {parameter} has changed"
    assert None not in by_name.values(), f"{name} needs a new argument"


def test_every_command_flag_target_and_key_remains(offered):
    commands = interface.commands()
    for command, flags in offered["commands"].items():
        assert set(flags) <= set(commands[command]), command
    assert set(offered["targets"]) <= set(interface.targets())
    keys = dict(interface.study_keys())
    # Cox now samples only when asked to, and its errors are unadjusted unless a new key is given.
    unstated = dict.fromkeys([".models.*(cox).max_rows", ".models.*(cox).covariance"])
    assert {key: keys.get(key, "gone") for key in offered["keys"]} == offered["keys"] | unstated


def test_saved_fits_open_whole_and_predict_the_same(stored, release):
    data = stored / "data" / "study"
    panel, expected = (
        pd.read_parquet(data / "panel"),
        json.loads((stored / "fits.json").read_text()),
    )
    estimators = set()
    for name, then in expected.items():
        saved = json.loads((data / "estimate" / f"{name}.json").read_text())
        fit = Fit.from_dict(saved)
        estimators.add(fit.estimator)
        assert_holds(fit.to_dict(), saved | {"format_version": fit.to_dict()["format_version"]})
        pd.testing.assert_frame_equal(fit.tidy()[list(then["tidy"])], pd.DataFrame(then["tidy"]))
        if "predicted" in then:
            predicted = pd.DataFrame(then["predicted"])
            now = fit.predict(panel[: len(predicted)])[list(predicted)]
            np.testing.assert_allclose(now, predicted, rtol=1e-11)
    assert len(estimators) == {"11e8fb7": 6, "7f49346": 7}[release]


@needs_lightgbm
@pytest.mark.parametrize("release", ["7f49346"])
def test_saved_trees_predict_the_same(stored):
    then = json.loads((stored / "boosted.json").read_text())
    predicted, fit = pd.DataFrame(then["predicted"]), Fit.from_dict(then["saved"])
    panel = pd.read_parquet(stored / "data" / "study" / "panel")
    assert_holds(fit.to_dict(), then["saved"])
    np.testing.assert_allclose(fit.predict(panel[: len(predicted)]), predicted, rtol=1e-11)


def assert_holds(new, old):
    """All that was saved is still there. Later releases may add keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    else:
        assert json.loads(json.dumps(new)) == old


def test_stage_outputs_open_and_can_be_cleaned(stored, release, command):
    store = store_for(stored / "study.toml", stored)
    stages = [manifest.parent.name for manifest in store.data.glob("*/_manifest.json")]
    assert len(stages) == 9
    for stage in stages:
        output = store.finished(stage).output
        assert output.files and first_damaged(output.folder, output.files) is None
    opened = open_study(stored / "study.toml")
    assert (len(opened.loans), len(opened.panel)) == (500, 5469)
    assert len(opened.fits) == {"11e8fb7": 7, "7f49346": 10}[release]
    assert len(opened.transitions) == store.finished("transitions").output.summary["rows"]
    assert command("clean", stored / "study.toml", "--out", stored).status == 0
    assert not store.data.exists()


def test_the_study_runs_over_its_old_outputs_and_writes_every_file(stored, offered, command):
    outcome = command("run", stored / "study.toml", "--out", stored)
    assert outcome.status == 0, outcome.err
    written = interface.reports(stored / "reports" / "study")
    assert offered["reports"].keys() <= written.keys()
    for name, columns in offered["reports"].items():
        assert [column for column in written[name] if column in columns] == columns, name
