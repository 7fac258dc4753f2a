"""Numbers, terms, sections and sheets as spreadsheets and databases write them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from hazards.errors import InputError
from hazards.io.loans.rows import read_batches
from hazards.io.loans.survey import plan_loans, survey_loans
from hazards.io.numbers import parse_numbers
from hazards.io.options import Loans, ScenarioFile, TableFile
from hazards.io.scenarios import read_supervisory
from hazards.io.tables import delimited
from hazards.io.tables.opening import Fields, open_table
from hazards.io.truth import read_truth

HEADER = "loan_id,origination_date,end_date,status,note_rate,ltv,term_months,extra"


def loan(number, term="360", extra="1"):
    return f"L{number},2006-02-15,2010-09-01,prepaid,6.5,80,{term},{extra}"


def read(file):
    spec = Loans.model_validate({"path": file})
    (plan,) = plan_loans([survey_loans(file, spec)], spec)
    return pa.concat_tables(b.loans for b in read_batches(file, plan, spec)).to_pandas(), plan


def written(folder, lines):
    (file := folder / "tape.csv").write_text("\n".join(lines) + "\n")
    return file


@pytest.mark.parametrize("mark", ".,")
def test_accounting_forms_have_their_sign(mark):
    forms = {
        **dict.fromkeys(["(1,204.50)", "($1,204.50)", "$(1,204.50)", "$   (1,204.50)"], -1204.5),
        **dict.fromkeys(["1,204.50-", "$1,204.50-", "1,204.50- €", "(1,204.50 €)"], -1204.5),
        **dict.fromkeys(["(2.5%)", "(2.5)%", "2.5%-", "( 2.5 )", "2.5\u2212"], -2.5),
        **dict.fromkeys(["$-", "$   -", "- €"], 0),
        **{"$    2,310.00": 2310, "2e-1": 0.2},
        **dict.fromkeys(["(-5)", "-5-", "(5)-", "(5", "5)", "()", "+5-", "5-6", "5--"], np.nan),
    }
    swap = str.maketrans(".,", ",." if mark == "," else ".,")
    numbers = parse_numbers(pa.array([text.translate(swap) for text in forms]), mark)
    np.testing.assert_array_equal(numbers.values, list(forms.values()))
    assert numbers.unreadable.sum() == 9
    assert numbers.percent.sum() == 3


def test_a_terms_own_unit_is_read_and_brackets_are_noted(tmp_path):
    terms = [" 360 months", "180 Mo.", "30 years", "15-yr", "240"]
    lines = [loan(n, term, f"({n}.5)") for n, term in enumerate(terms)]
    loans, plan = read(written(tmp_path, [HEADER, *lines]))
    assert loans["term_months"].tolist() == [360, 180, 360, 180, 240]
    assert loans["extra"].tolist() == [-0.5, -1.5, -2.5, -3.5, -4.5]
    assert "tape.csv: brackets or a trailing minus mark a negative in extra." in plan["notes"]


def test_true_coefficients_may_be_in_brackets(tmp_path):
    file = written(tmp_path, ["equation,term,value", "prepay,ltv,(0.5)", "default,ltv,2-"])
    assert read_truth(file) == {("prepay", "ltv"): -0.5, ("default", "ltv"): -2}


def test_a_footnote_mark_in_a_series_is_no_negative(tmp_path):
    file = written(tmp_path, ["date,value", "2006Q1,4.5", "2006Q2,(1)"])
    table = open_table(file, TableFile(), "series", ["date", "value"])
    with pytest.raises(InputError, match=r"line 3.*may be a footnote"):
        Fields(table, {"value": 1}, TableFile(), "series").numbers("value")


@pytest.mark.parametrize(
    ("heading", "codes", "expected"),
    [
        ("_st", "11", [1, 1]),
        ("_st", "01", [0, 1]),
        ("state", "0123", [0, 1, 2, 3]),
        ("st", "16", ["AL", "CA"]),
        ("state", "11", ["AL", "AL"]),
    ],
)
def test_flags_are_not_states(tmp_path, heading, codes, expected):
    lines = [loan(n, extra=code) for n, code in enumerate(codes)]
    loans, _ = read(written(tmp_path, [HEADER.replace("extra", heading), *lines]))
    assert loans[heading.strip("_")].tolist() == expected


@pytest.mark.parametrize("form", ["short", "padded", "blocks", "workbook"])
def test_headings_between_sections_are_skipped_with_a_note(tmp_path, monkeypatch, form):
    lines = [HEADER, "New policy", loan(1), loan(2), "", "Earlier policy", HEADER, loan(3), loan(4)]
    if form == "blocks":
        monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 12)
    if form == "padded":
        lines = [line if "," in line else line + "," * 7 for line in lines]
    file = written(tmp_path, lines)
    if form == "workbook":
        rows = pd.DataFrame([line.split(",") for line in lines])
        rows.to_excel(file := tmp_path / "tape.xlsx", header=False, index=False)
    loans, plan = read(file)
    assert loans["loan_id"].tolist() == ["L1", "L2", "L3", "L4"]
    assert (
        f'{file.name}: skipped 3 rows between the sections of the table: "New policy".'
        in (plan["notes"])
    )


@pytest.mark.parametrize("line", ["Earlier policy", "\nL9"])
def test_any_other_short_row_is_quoted(tmp_path, line):
    with pytest.raises(InputError, match=f'It reads "{line.strip()}".*remove it'):
        read(written(tmp_path, [HEADER, loan(1), line, loan(2)]))


def workbook(file, **sheets):
    """Each sheet is its quarters and house prices, or else a frame."""
    with pd.ExcelWriter(file) as book:
        for name, rows in sheets.items():
            if isinstance(rows, tuple):
                values = {"Unemployment rate": 5, "Mortgage rate": 4, "House Price Index": rows[1]}
                rows = pd.DataFrame({"Date": rows[0].split(","), **values})
            rows.to_excel(book, sheet_name=name, index=False)
    return file


def prices(path, history, **keys):
    spec = ScenarioFile.model_validate({"path": path, "history": history, **keys})
    found = read_supervisory(spec, history)
    assert found.history.iloc[0].max() == 100
    return {name: rows.iloc[0].max() for name, rows in found.scenarios.items()}


def test_each_sheet_is_a_scenario_and_sheet_does_not_bind_the_history(tmp_path, command):
    past, notes = ("Q2 2012,Q3 2012", 100), pd.DataFrame({"Date": ["Published in November"]})
    sheets = {"Notes": notes, "Calm": ("Q4 2012", 101), "Severe": ("Q4 2012", 90)}
    path = workbook(tmp_path / "ahead.xlsx", **sheets)
    history = workbook(tmp_path / "history.xlsx", Data=past)
    assert prices(path, history) == {"Calm": 101, "Severe": 90}
    assert prices(path, history, sheet="Severe") == {"Severe": 90}
    assert "ahead.xlsx, as the Federal Reserve's scenarios" in command("init", tmp_path).out
    both = workbook(tmp_path / "both.xlsx", **sheets, Historical=past)
    assert prices(both, both) == {"Calm": 101, "Severe": 90}
    partial = pd.read_excel(path, "Calm").drop(columns="Mortgage rate")
    with pytest.raises(InputError, match=r"sheet Adverse.*no column Mortgage rate"):
        prices(workbook(path, **sheets, Adverse=partial), history)
