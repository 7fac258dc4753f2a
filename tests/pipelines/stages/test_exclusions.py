"""Loans that the reader leaves out, and whether that depends on how they ended."""

import numpy as np
import pandas as pd
import pytest

from tests.conftest import StudyFolder

STATUS = np.resize(["censored"] * 5 + ["prepaid"] * 4 + ["defaulted"], 600)
LIVE = STATUS == "censored"


@pytest.fixture
def tape(tmp_path, command):
    def write(keys, **columns):
        usual = {"origination_date": "2006-02", "end_date": "2010-09", "status": STATUS}
        terms = {"note_rate": 6.5, "ltv": 80, "term_months": 360}
        loans = pd.DataFrame({"loan_id": range(600), **usual, **terms, **columns})
        loans.to_csv(tmp_path / "loans.csv", index=False)
        text = f'[loans]\npath = "loans.csv"\npartition_size = 170\n{keys}'
        (tmp_path / "study.toml").write_text(text)
        return StudyFolder(tmp_path, command)

    return write


@pytest.mark.parametrize(
    ("columns", "remedy", "warning"),
    [
        ({"end_date": np.where(LIVE, "12/31/9999", "2010-09")}, "last date observed", "300 are c"),
        ({"end_date": np.where(LIVE, "2099-12-31", "2010-09")}, "last date observed", "300 are c"),
        ({"status": np.where(LIVE, "Current", STATUS)}, "loans.statuses", "No censored one"),
        ({"ltv": np.where(STATUS == "defaulted", 999, 80)}, "every defaulted", "60 are defaulted"),
    ],
)
def test_dropping_one_outcome_is_not_offered_and_warns(tape, command, columns, remedy, warning):
    refusal = tape("", **columns).attempt("loans").err
    assert remedy in refusal
    assert "drop" not in refusal
    study = tape('invalid = "drop"', **columns)
    assert warning in study.run("loans").err
    checked = command("check", study.file)
    assert warning in checked.err
    assert "Warnings: 1." in checked.out


def test_an_exclusion_apart_from_the_outcome_is_offered_and_quiet(tape):
    ltv = np.where(np.arange(600) < 100, 999, 80)
    assert 'loans.invalid = "drop"' in tape("", ltv=ltv).attempt("loans").err
    assert tape('invalid = "drop"', ltv=ltv).run("loans").err == ""
    assert tape('where = "ltv < 0.9"', ltv=np.where(LIVE, 95, 80)).run("loans").err == ""


def test_a_where_on_the_outcome_warns(tape):
    said = tape("where = \"status != 'censored'\"").run("loans").err
    assert "names status, so the 300 loans that it leaves out are selected by outcome" in said
