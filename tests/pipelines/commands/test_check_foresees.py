"""`check` gives the message that the run would give. The run's is the expected one."""

import pytest

from hazards.io.loans import survey
from pipelines.commands.status_demo import write_status_demo
from tests.conftest import StudyFolder

MODEL = '[models.m]\nestimator = "mle"\nprepay = "x"\ndefault = "C(kind)"\n'
STATUS = '[models.o]\nestimator = "ordered_logit"\nformula = "ltv"\n'
SPREAD = '[models.s]\nestimator = "spread"\ntreasury = "treasury"\n'


@pytest.fixture
def ready(tmp_path, command):
    rows = [f"{n},1,{n % 3},{n % 7},{'ab'[n % 2]},2006Q1" for n in range(90)]
    (tmp_path / "rows.csv").write_text("\n".join(["loan_id,age,event,x,kind,quarter", *rows, ""]))
    (tmp_path / "study.toml").write_text(f'[panel]\npath = "rows.csv"\n{MODEL}')
    return StudyFolder(tmp_path, command)


@pytest.fixture
def monthly(tmp_path, command):
    text = write_status_demo(tmp_path, 150).read_text()
    (tmp_path / "study.toml").write_text(text[: text.index("[models.")])
    return StudyFolder(tmp_path, command)


def assert_foreseen(study):
    checked, ran = study.command("check", study.file), study.attempt("tables")
    assert checked.status == ran.status == 2
    assert checked.err.partition("Error: ")[2] == ran.err.partition("Error: ")[2]


@pytest.mark.parametrize(
    "keys",
    [
        'where = "x > 9"',
        'holdout = "2050Q1"',
        '[tests.t]\nmodel = "m"\nterms = ["x"]\nequation = "default"',
        '[tables.t]\nmodels = ["m"]\nkeep = ["y"]',
        '[tables.t]\nmodels = ["m"]\nstars = [2.0]',
    ],
)
def test_a_hazard_models_refusals(ready, keys):
    ready.add(keys)
    assert_foreseen(ready)


def test_each_spelling_of_a_term_passes(ready):
    names = '["kind", "C(kind)", "C(kind)[T.b]", "x"]'
    ready.add(
        f'[tests.t]\nmodel = "m"\nterms = {names}\n[tables.t]\nmodels = ["m"]\nkeep = {names}'
    )
    assert ready.command("check", ready.file).status == 0


@pytest.mark.parametrize("model", [STATUS + 'by = "nope"', SPREAD.replace('= "treasury"', '= "t"')])
def test_the_other_models_refusals(monthly, model):
    monthly.add(model)
    assert_foreseen(monthly)


def test_a_missing_history_is_refused_even_in_a_sample(monthly, monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE_ROWS", 100)
    monthly.add(STATUS)
    assert "only the headings of loans.history" in monthly.command("check", monthly.file).out
    monthly.edit('history = "history.csv"', "")
    assert_foreseen(monthly)


@pytest.mark.parametrize("demo", ["demo", "status-demo"])
def test_a_demo_that_is_too_small_is_refused_at_once(tmp_path, command, demo):
    outcome = command(demo, "--size", 100, "--out", tmp_path)
    assert outcome.status == 2
    assert "The least is" in outcome.err
    assert not list(tmp_path.iterdir())
