"""Ready panels in other forms. Each must give the rows of the plain one that it was made from."""

import numpy as np
import pandas as pd
import pytest

from pipelines.study.whole import load_study
from tests.conftest import StudyFolder


def plain_rows(months):
    """60 loans in periods of so many months. Some enter late, and x changes every third age."""
    rows = [
        (f"L{n:02d}", age, (age == 5 + n % 7) * (n % 3), float(age // 3), n % 5)
        for n in range(60)
        for age in range(1 + n % 2, 6 + n % 7)
    ]
    frame = pd.DataFrame(rows, columns=["loan_id", "age", "event", "x", "made"])
    for name, periods in {"date": frame["made"] + frame["age"], "first": frame["made"]}.items():
        frame[name] = pd.PeriodIndex([pd.Period("2005-03") + months * k for k in periods])
    return frame.assign(quarter=frame["date"].dt.asfreq("Q").astype(str))


def spells_of(rows):
    last = rows.groupby(["loan_id", "x"]).tail(1)
    start = rows.groupby(["loan_id", "x"])["age"].transform("min") - 1
    return last[["loan_id", "age", "event", "x"]].assign(start=start, quarter=last["date"])


ROWS = plain_rows(3)
PLAIN = ROWS[["loan_id", "age", "event", "x"]]


@pytest.fixture
def panel_of(tmp_path, command):
    def write(rows, keys=""):
        rows.sample(frac=1, random_state=0).to_csv(tmp_path / "rows.csv", index=False)
        text = f'[panel]\npath = "rows.csv"\npartition_size = 25\n{keys}'
        (tmp_path / "study.toml").write_text(text)
        return StudyFolder(tmp_path, command)

    return write


def assert_stored(study, expected):
    files = (study.data / "panel").glob("rows-*.parquet")
    rows = pd.concat(pd.read_parquet(file).astype(object) for file in files)
    rows = rows.sort_values(["loan_id", "age"])
    assert rows[list(expected)].to_numpy().tolist() == expected.to_numpy().tolist()


@pytest.mark.parametrize(("period", "months"), [("quarter", 3), ("month", 1)])
@pytest.mark.parametrize(("name", "key"), [("_t0", ""), ("Since", 'start = "Since"')])
def test_start_stop_rows_become_periods(panel_of, period, months, name, key):
    rows = plain_rows(months)
    study = panel_of(spells_of(rows).rename(columns={"start": name}), f'period = "{period}"\n{key}')
    assert study.run("panel").err == ""
    assert_stored(study, rows[[*PLAIN, "quarter"]])


def test_gaps_warn_and_name_a_column_that_closes_them(panel_of):
    spells = spells_of(ROWS).rename(columns={"start": "since"})
    assert 'set panel.start = "since"' in panel_of(spells).run("panel").err
    assert "rows skip ages, which leaves out" in panel_of(spells[list(PLAIN)]).run("panel").err
    assert panel_of(spells, "start = false").run("panel").err == ""
    assert panel_of(PLAIN.drop(index=2)).run("panel").err == ""


def test_an_age_at_entry_is_not_taken_for_a_start(panel_of):
    rows = PLAIN.assign(start=PLAIN.groupby("loan_id")["age"].transform("min") - 1)
    (study := panel_of(rows)).run("panel")
    assert_stored(study, PLAIN)
    assert (
        "lies within the loan's previous row"
        in panel_of(rows, 'start = "start"').attempt("panel").err
    )


@pytest.mark.parametrize(
    ("months", "form"), [(3, "%Y-%m-%d"), (3, "%YQ%q"), (1, "%d/%m/%Y"), (1, "%Y%m"), (3, None)]
)
def test_init_proposes_a_panel_whose_age_is_worked_out(tmp_path, command, months, form):
    rows = plain_rows(months)
    theirs = rows[["loan_id", "event", "x"]].rename(columns={"loan_id": "id", "event": "outcome"})
    if form:
        dates = {"date": rows["date"], "origination_date": rows["first"]}
        theirs = theirs.assign(**{name: days.dt.strftime(form) for name, days in dates.items()})
    else:
        theirs = theirs.assign(time=rows["made"] + rows["age"], orig_time=rows["made"])
    theirs.to_csv(tmp_path / "rows.csv", index=False)
    study = StudyFolder(tmp_path, command)
    assert command("init", study.file, "--from", tmp_path).status == 0
    assert load_study(study.file).panel.period == ("month" if months == 1 else "quarter")
    study.run("panel")
    assert_stored(study, rows[list(PLAIN)])


def test_init_proposes_start_stop_rows(tmp_path, command):
    spells = spells_of(ROWS).rename(columns={"start": "_t0", "age": "_t", "event": "_d"})
    spells.to_csv(tmp_path / "rows.csv", index=False)
    study = StudyFolder(tmp_path, command)
    assert command("init", study.file, "--from", tmp_path).status == 0
    assert load_study(study.file).panel.start == "_t0"
    study.run("panel")
    assert_stored(study, PLAIN)


def test_init_says_what_a_panel_lacks(tmp_path, command):
    PLAIN.drop(columns="age").to_csv(tmp_path / "rows.csv", index=False)
    assert "repeat, as in a panel. A [panel] needs" in command("init", tmp_path).out


def test_exact_duplicates_may_be_dropped_and_other_repeats_may_not(panel_of):
    rows = PLAIN.assign(blank=np.nan)
    twice = pd.concat([rows, rows[:4]])
    assert 'panel.invalid = "drop"' in panel_of(twice).attempt("panel").err
    study = panel_of(twice, 'invalid = "drop"')
    assert study.run("panel").err == ""
    assert_stored(study, PLAIN)
    assert study.report("ledger.csv")["loans"].tolist() == [4]
    defaults = pd.concat([rows, rows[rows["event"] == 2]])
    assert "20 defaulted" in panel_of(defaults, 'invalid = "drop"').run("panel").err
    differing = pd.concat([rows, rows[:1].assign(x=9)])
    assert "These differ in x" in panel_of(differing, 'invalid = "drop"').attempt("panel").err
