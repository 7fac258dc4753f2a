"""The transitions stage on a small history. Expected rows are worked out from the tables below."""

import io

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.errors import DataWarning

LOANS = """loan_id,origination_date,end_date,note_rate,ltv,term_months,status,state
A,2009-12,2010-05,0.06,0.8,360,prepaid,CA
B,2010-01,2010-08,0.06,0.95,360,defaulted,NV
"""
HISTORY = """loan_id,month,delinquency,balance
B,2010-08,REO,93
A,2010-02,1,199
A,2010-01,0,200
B,2010-01,0,100
B,2010-02,XX,99
B,2010-03,2,98
B,2010-04,3,97
A,2010-04,0,197
A,2010-03,2,198
B,2010-07,6,94
"""
MOVES = [
    ["A", "2010-02", "current", "late", 2, 200],
    ["A", "2010-03", "late", "late", 3, 199],
    ["A", "2010-04", "late", "current", 4, 198],
    ["A", "2010-05", "current", "prepaid", 5, 197],
    ["B", "2010-04", "late", "serious", 3, 98],
    ["B", "2010-08", "serious", "foreclosure", 7, 94],
]
SHOWN = ["loan_id", "month", "previous", "state", "loan_age_months", "balance"]
MONTHS = pd.period_range("2006-01", "2010-12", freq="M").astype(str)
PRICES = pd.Series(100 + np.arange(60.0) + 5 * (np.arange(60) % 7), MONTHS)
SERIES = '[market.series.prices]\npath = "prices.csv"\n'


@pytest.fixture
def run(tmp_path, command):
    def attempt(more="", history=HISTORY):
        PRICES.rename_axis("date").rename("value").to_csv(tmp_path / "prices.csv")
        study = f'[loans]\npath = "loans.csv"\nhistory = "history.csv"\n{more}'
        for name, text in {"loans.csv": LOANS, "history.csv": history, "s.toml": study}.items():
            (tmp_path / name).write_text(text)
        outcome = command("transitions", tmp_path / "s.toml", "--out", tmp_path)
        files = sorted(tmp_path.glob("data/s/transitions/*.parquet"))
        return outcome, pd.concat(map(pd.read_parquet, files)) if files else None

    return attempt


def test_gaps_and_unknown_months_are_no_transition(run):
    _, rows = run('[groups.high]\nof = "ltv"\nbreaks = [0.8]')
    assert rows[SHOWN].to_numpy().tolist() == MOVES
    assert list(rows["loan_state"]) == ["CA"] * 4 + ["NV"] * 2
    assert list(rows["high"]) == ["<=0.8"] * 4 + [">0.8"] * 2
    assert not {"status", "end_date"} & set(rows)


def test_censor_at_ends_the_history(run):
    assert run('censor_at = "2010Q1"')[1][SHOWN].to_numpy().tolist() == MOVES[:2]


def test_records_of_deselected_loans_are_not_refused(run):
    assert run('where = "ltv > 0.9"')[1][SHOWN].to_numpy().tolist() == MOVES[4:]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("B,2010-02,1,99", "more than one record for 2010-02"),
        ("C,2010-02,1,99", 'line 12: loan_id "C" is not in the loan table'),
        ("B,2010-05,1.5,99", 'line 12: delinquency "1.5"'),
        ("B,2010Q2,1,99", 'line 12: month "2010Q2"'),
        ("B,2010-05,1,-4", 'line 12: balance "-4"'),
        ("B,2009-12,0,99", "not yet made in 2009-12"),
        ("A,2010-06,0,99", "prepaid before its record for 2010-06"),
    ],
)
def test_a_bad_record_is_refused_or_counted(run, row, message):
    outcome, _ = run(history=f"{HISTORY}{row}\n")
    assert outcome.status == 2
    assert message in outcome.err
    outcome, rows = run('invalid = "drop"', f"{HISTORY}{row}\n")
    assert "Records left out" in outcome.out + outcome.err
    assert rows[SHOWN].to_numpy().tolist() == MOVES


def test_days_late_are_not_taken_for_payments(run):
    outcome, _ = run(history="loan_id,month,delinquency\nB,2010-01,0\nB,2010-02,30\n")
    assert "look like days" in outcome.err


def test_transforms_agree_with_pandas(run):
    _, rows = run(
        f"{SERIES}[monthly]\n"
        'change = { of = "prices", transform = "log_change", lag = 2 }\n'
        'recent = { of = "prices", transform = "volatility", window = 6 }\n'
        'whole = { of = "prices", transform = "volatility", window = "all" }\n'
        'gap = { of = "change", minus = "recent", scale = 100 }\n'
    )
    change = np.log(PRICES).diff(12)
    expected = {
        "prices": PRICES,
        "change": change.shift(2),
        "recent": change.rolling(6).std(),
        "whole": 0 * PRICES + change.std(),
        "gap": 100 * (change.shift(2) - change.rolling(6).std()),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(rows[name], values[rows["month"].astype(str)], rtol=1e-9)


def test_a_series_must_cover_the_months(run):
    outcome, _ = run(f'{SERIES}[monthly.old]\nof = "prices"\nlag = 50')
    assert "old runs from 2010-03" in outcome.err


def test_the_library_builds_the_same_transitions_from_frames():
    loans, history = (pd.read_csv(io.StringIO(text)) for text in (LOANS, HISTORY))
    prices = hazards.MarketSeries(PRICES.rename_axis("date").reset_index(name="value"), lag=1)
    with pytest.warns(DataWarning, match="no transition"):
        rows = hazards.build_transitions(loans, history, series={"prices": prices})
    assert rows[SHOWN].to_numpy().tolist() == MOVES
    assert rows["prices"].tolist() == PRICES.shift(3)[[move[1] for move in MOVES]].tolist()
    with pytest.raises(hazards.InputError, match="loan B has more than one record for 2010-08"):
        hazards.build_transitions(loans, pd.concat([history, history[:1]]))
