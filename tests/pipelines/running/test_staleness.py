"""After any edit, and after a failed or killed run, a rerun equals a fresh run, file for file.

Seeded walks edit the untidy study and a ready panel's. `HAZARDS_WALKS=N` adds N longer walks
through every edit, of those and of a study with the other keys.
"""

import json
import os
import random
import re
import tomllib
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hazards
import pipelines
from hazards.compute.workers import Workers
from pipelines.running.console import Console
from pipelines.running.inputs import Inputs
from pipelines.running.keys import Keys
from tests.conftest import StudyFolder, needs_lightgbm
from tests.pipelines.running import editable_studies as editable
from tests.released.interface import study_keys

MORE = """
[projections.stress]
model = "m"
severity = { breaks = [0.9], values = [0.3, 0.4] }
discount_rate = 0.05
quarters = 4
draws = 0
scenarios = { path = "stress.csv" }

[models.moves]
estimator = "multinomial"
formula = "ltv"

[tables.main]
models = ["m"]
truth = "truth.csv"

[tests.equity]
model = "m"
terms = ["pneq"]
"""


def key(old, new):
    """An edit that swaps two texts of the study, so that it can be made any number of times."""

    def edit(study):
        text = study.file.read_text()
        study.edit(*((new, old) if new in text else (old, new)))

    return edit


def line(text):
    """An edit that adds a key to the model m, or removes it."""

    def edit(study):
        last = 'default = "pneq + ltv + fico"\n'
        is_there = f"{text}\n" in study.file.read_text()
        study.edit(*((f"{text}\n", "") if is_there else (last, f"{last}{text}\n")))

    return edit


def scaled(file, column, rows=lambda frame: frame.index % 3 == 0):
    def change(frame):
        values = frame[column].astype(float)
        return frame.assign(**{column: values.mask(rows(frame), 1.02 * values)})

    return lambda study: study.change(file, change)


def without_a_loan(file):
    def change(frame):
        return frame[frame["loan_id"] != frame["loan_id"].iloc[len(frame) // 2]]

    return lambda study: study.change(file, change)


EDITS = {
    "formula": key('"poption + unemploy + purpose"', '"latpoption + purpose + unemploy"'),
    "history": without_a_loan("history.csv"),
    "loans": scaled("loans.csv", "amount"),
    "weights": scaled("loans.csv", "w"),
    "rates": scaled("rates.csv", "value"),
    "late prices": scaled("house_prices.csv", "value", lambda rows: rows["date"] >= "1991"),
    "fallback": scaled("national_prices.csv", "value"),
    "series": scaled("unemploy.csv", "value"),
    "scenario": scaled("stress.csv", "market_rate"),
    "truth": scaled("truth.csv", "value"),
    "seed": key("seed = 1", "seed = 2"),
    "simulated": key("\n[loans]", "simulated = true\n\n[loans]"),
    "partitions": key("partition_size = 700", "partition_size = 400"),
    "where": key('history = "history.csv"', 'history = "history.csv"\nwhere = "ltv > 0.6"'),
    "censor_at": key('path = "loans.csv"', 'path = "loans.csv"\ncensor_at = "1991Q2"'),
    "a default, stated": key('by = "region"', 'by = "region"\nmax_gap = 4'),
    "lag": key('by = "district"', 'by = "district"\nlag = 1'),
    "variance": key("B = 0.0018", "B = 0.0025"),
    "lattice": key("mean = 0.10", "mean = 0.09"),
    "groups": key("breaks = [0.8, 0.9]", "breaks = [0.75, 0.85]"),
    "label": key("[models.m]", '[models.m]\nlabel = "Joint"'),
    "other label": key("[models.moves]", '[models.moves]\nlabel = "Moves"'),
    "weighted": key('weights = "w"', "# unweighted"),
    "holdout": key('estimator = "mle"', 'estimator = "mle"\nholdout = 0.2'),
    "absorb": line('absorb = "region"'),
    "baseline": line('baseline = "log(age)"'),
    "own sample": line('where = "ltv > 0.55"'),
    "two-way": line('cluster = ["metro", "quarter"]'),
    "proportionality": line("proportional_hazards = true"),
    "own transitions": key('formula = "ltv"', 'formula = "ltv"\nwhere = "ltv > 0.3"'),
    "severity": key("values = [0.3, 0.4]", "values = [0.3, 0.5]"),
    "title": key("[projections.new]", '[projections.new]\ntitle = "New loans"'),
    "start": key('start = "1987Q1"', 'start = "1988Q1"'),
    "renamed": key("[backtests.b]", "[backtests.c]"),
    "digits": key("[tables.main]", "[tables.main]\ndigits = 2"),
    "term labels": key("[groups]", '[labels]\npneq = "Under water"\n\n[groups]'),
    "test": key('terms = ["pneq"]', 'terms = ["ltv"]'),
}


@pytest.fixture
def walked(untidy):
    """The untidy study with a history, a scenario and a table of true values."""
    loans = pd.read_csv(untidy.folder / "loans.csv").query("status == 'censored'")[:60]
    months = pd.period_range("1989-01", "1989-12", freq="M").astype(str)
    history = loans[["loan_id"]].merge(pd.DataFrame({"month": months}), how="cross")
    late = np.random.default_rng(0).integers(0, 2, len(history))
    stress = {"quarter": range(1, 5), "market_rate": 0.09, "house_price_growth": -0.05}
    history.assign(delinquency=late).to_csv(untidy.folder / "history.csv", index=False)
    pd.DataFrame(stress).to_csv(untidy.folder / "stress.csv", index=False)
    (untidy.folder / "truth.csv").write_text("equation,term,value\ndefault,pneq,3.5\n")
    untidy.edit('path = "loans.csv"', 'path = "loans.csv"\nhistory = "history.csv"')
    untidy.add(MORE)
    return untidy


def everything(study):
    """Each file that a run leaves, less the times of writing that the records hold."""
    found = {}
    for path in [*study.reports.rglob("*"), *study.data.rglob("*")]:
        if path.is_file() and path.name != "_input_hashes.json":
            content = path.read_bytes()
            if path.suffix == ".json":
                content = re.sub(rb'"written": \d+', b"", content)
            found[path.relative_to(study.folder).as_posix()] = content
    return found


def assert_rerun_is_fresh(study, after):
    study.run("run", "--threads", 1)
    fresh = study.copy("fresh")
    fresh.run("run", "--threads", 1)
    rerun, expected = everything(study), everything(fresh)
    differing = [name for name in {*rerun, *expected} if rerun.get(name) != expected.get(name)]
    assert sorted(differing) == [], after


class Killed(BaseException):
    """No handler of the pipeline's knows it."""


@contextmanager
def killed_at(monkeypatch, renames):
    """Stop at some rename, and let no clean-up change a file after that."""
    left = [renames]

    def counted(real, *arguments, **options):
        left[0] -= real.__name__ in ("replace", "rename")
        if left[0] < 0:
            raise Killed
        return real(*arguments, **options)

    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink", "rmdir"):
            patch.setattr(os, name, partial(counted, getattr(os, name)))
        try:
            yield
        except Killed:
            return


def with_a_clashing_row(rows):
    """The last row again, with another value in its last column."""
    return pd.concat([rows, rows[-1:].assign(**{rows.columns[-1]: "3"})])


def disturb(study, edits, rng, monkeypatch):
    """A run on other inputs that is killed, fails or stops at some stage."""
    inputs = {path: path.read_bytes() for path in study.folder.glob("*.*")}
    edits[rng.choice(list(edits))](study)
    kind = rng.choice(["killed", "failed", "partial"])
    if kind == "killed":
        with killed_at(monkeypatch, rng.randrange(1, 150)):
            study.attempt("run", "--threads", 1)
    elif kind == "failed":
        for name in {"history.csv", "panel.csv", "other_panel.csv"} & {p.name for p in inputs}:
            study.change(name, with_a_clashing_row)
        assert study.attempt("run", "--threads", 1).status == 2
    else:
        last = "backtest" if "[backtests" in study.file.read_text() else "tables"
        study.run(rng.choice(["panel", "estimate", last]), "--threads", 1)
    for path, content in inputs.items():
        path.write_bytes(content)
    return kind


def walk(study, steps, rng, monkeypatch, edits=EDITS):
    study.run("run", "--threads", 1)
    for names in steps:
        before = disturb(study, edits, rng, monkeypatch) if rng.random() < 0.5 else "nothing"
        for name in names:
            edits[name](study)
        assert_rerun_is_fresh(study, f"{before}, then {names}")


def test_a_rerun_equals_a_fresh_run(walked, monkeypatch):
    rng = random.Random(1)
    apart = [["formula", "history"], ["late prices"], ["scenario", "truth", "start"]]
    walk(walked, apart, rng, monkeypatch)


for_longer = pytest.mark.skipif("HAZARDS_WALKS" not in os.environ, reason="takes minutes")


@for_longer
@pytest.mark.parametrize("seed", range(int(os.environ.get("HAZARDS_WALKS", 1))))
def test_a_rerun_equals_a_fresh_run_after_every_edit(walked, monkeypatch, seed):
    rng = random.Random(seed)
    walk(walked, [[name] for name in rng.sample(list(EDITS), len(EDITS))], rng, monkeypatch)


@pytest.fixture
def ready(tmp_path, command):
    editable.write_panels(tmp_path)
    return StudyFolder(tmp_path, command)


def walk_through(study, text, steps, rng, monkeypatch):
    """Make `steps` of the edits that the text spells out, or all of them, one at a time."""
    study.file.write_text(text)
    edits = editable.edits_of(text)
    names = rng.sample(list(edits), steps or len(edits))
    walk(study, [[name] for name in names], rng, monkeypatch, edits)


def test_a_rerun_of_a_ready_panel_equals_a_fresh_run(ready, monkeypatch):
    walk_through(ready, editable.READY_PANEL, 2, random.Random(2), monkeypatch)


@for_longer
@needs_lightgbm
@pytest.mark.parametrize("seed", range(int(os.environ.get("HAZARDS_WALKS", 1))))
def test_every_edit_of_a_ready_panel_and_its_models(ready, monkeypatch, seed):
    text = editable.READY_PANEL + editable.DESCRIBING + editable.TREES + editable.STATES
    walk_through(ready, text, None, random.Random(seed), monkeypatch)


@for_longer
@needs_lightgbm
@pytest.mark.parametrize("seed", range(int(os.environ.get("HAZARDS_WALKS", 1))))
def test_every_edit_of_markets_presets_and_stress_tests(walked, monkeypatch, seed):
    editable.write_market(walked.folder)
    text = editable.LOANS + editable.PRESET_TREES
    walk_through(walked, text, None, random.Random(seed), monkeypatch)


@for_longer
def test_every_edit_of_a_tape(walked, panel):
    editable.write_market(walked.folder)
    for name, default in {"approved": "pneq", "challenger": "cltv"}.items():
        fit = hazards.fit_mle(panel, prepay="poption", default=default)
        (walked.folder / f"{name}.json").write_text(json.dumps(fit.to_dict()))
    walked.file.write_text(editable.TAPE)
    walked.run("run", "--threads", 1)
    for name, edit in editable.edits_of(editable.TAPE).items():
        edit(walked)
        assert_rerun_is_fresh(walked, name)


def settings_of(study):
    """Each value of the study's file, under its key as `study_keys` writes it."""

    def settings(table, key, place):
        for name, value in table.items():
            own = f"{key}.{name}"
            if key in (
                ".models",
                ".tables",
                ".projections",
                ".backtests",
                ".market.series",
                ".merge",
                ".summaries",
                ".curves",
                ".tests",
            ):
                own = f"{key}.*({value['estimator']})" if key == ".models" else f"{key}.*"
            yield own, f"{place}.{name}", repr(value)
            if isinstance(value, dict):
                yield from settings(value, own, f"{place}.{name}")

    return set(settings(tomllib.loads(study.file.read_text()), "", ""))


def test_a_walk_edits_every_key_added_since_the_first_release(tmp_path):
    study, edited = StudyFolder(tmp_path, None), set()
    ready = editable.READY_PANEL + editable.DESCRIBING + editable.STATES
    for text in (ready, editable.TREES, editable.LOANS, editable.PRESET_TREES, editable.TAPE):
        study.file.write_text(text)
        for edit in editable.edits_of(text).values():
            before = settings_of(study)
            edit(study)
            edited |= {key for key, *_ in before ^ settings_of(study)}
    first = json.loads((Path(__file__).parents[2] / "released" / "11e8fb7.json").read_text())
    added = {key for key, _ in study_keys() if "=" not in key} - first["keys"].keys()
    # The panels are no workbooks, and a section's estimator says which keys it has.
    estimators = {f".models.*({name}).estimator" for name in ("boosted", "fine_gray", "multistate")}
    assert added - edited == {".panel.sheet", ".merge.*.sheet", *estimators}


def test_records_of_a_failed_run_are_not_read_again(walked):
    history = pd.read_csv(walked.folder / "history.csv")
    walked.edit("partition_size = 700", "partition_size = 100")
    walked.change("history.csv", lambda rows: pd.concat([rows, rows[-1:]]))
    assert "more than one record" in walked.attempt("transitions").err
    history[:24].to_csv(walked.folder / "history.csv", index=False)
    assert "22 monthly transitions of 2 loans" in walked.run("transitions").out


def test_no_stage_looks_into_a_folder():
    stages = Path(pipelines.__file__).with_name("stages")
    by_folder = re.compile(r"\.(folder|staging)\b|\.(r?glob|exists|iterdir|is_file)\(")
    assert [f.name for f in stages.rglob("*.py") if by_folder.search(f.read_text())] == []


def test_an_edit_to_a_model_takes_its_back_test_out_of_the_reports(untidy):
    untidy.run("backtest")
    untidy.run("estimate")
    assert "backtest_b.csv" in untidy.report_bytes()
    EDITS["formula"](untidy)
    untidy.run("estimate")
    assert not [name for name in untidy.report_bytes() if "backtest" in name]


def test_a_file_that_changes_while_it_is_read_is_refused(untidy, monkeypatch):
    from pipelines.stages import loans

    def plan_then_edit(*arguments):
        EDITS["loans"](untidy)
        return plan(*arguments)

    plan, original = loans.plan_loans, (untidy.folder / "loans.csv").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(loans, "plan_loans", plan_then_edit)
        assert "loans.csv changed while it was being read" in untidy.attempt("loans").err
    (untidy.folder / "loans.csv").write_bytes(original)
    assert "reused" not in untidy.run("loans").out


def test_a_part_can_be_handed_only_what_a_key_covers():
    keys = Keys(hash_input=str)
    inputs = Inputs("stage", {"seed": 1, "market.rate": None}, {}, Workers(1), Console())
    assert (inputs.study.seed, inputs.study.market.rate) == (1, None)
    for study, name in [(inputs.study.market, "series"), (inputs.only().study, "seed")]:
        with pytest.raises(LookupError, match=name):
            getattr(study, name, None)
    for function in (lambda folder: inputs, partial(json.dumps, 1), inputs.only):
        with pytest.raises(TypeError, match="plain function"):
            keys.of_call(function, [])
    with pytest.raises(TypeError, match="No key can cover a DataFrame"):
        keys.of_call(json.dumps, [pd.DataFrame()])
    arguments = [inputs, inputs.only(keys=["seed"]), np.zeros(2), np.ones(2), {"a": 1}, {"b": 1}]
    assert len({keys.of_call(json.dumps, [one]) for one in arguments}) == len(arguments)
