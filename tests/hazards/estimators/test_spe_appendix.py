import numpy as np
import pandas as pd
import pytest

from hazards.errors import InputError
from hazards.estimators.spe.appendix import appendix_tables


def sample(**columns):
    usual = {"age": 5, "event": 1, "eqr": 0.3, "ltv": 0.8, "vintage": 1980, "income_ratio": 1.0}
    return pd.DataFrame({**usual, **columns})


def frequencies(table):
    return {row[0]: row[1].value for row in table.body}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_table_a5_of_the_1996_paper_from_loans_on_the_edges(dtype):
    ltv = np.repeat([0.6, 0.8, 0.85, 0.9, 0.95, 1.0], [1383, 5293, 572, 2831, 1000, 787])
    table = appendix_tables(sample(ltv=ltv.astype(dtype)), ["Simulated."])["appendix_a5"]
    assert [list(map(str, row)) for row in table.body] == [
        ["LTV ≤ 60", "1,383", "11.7", "1,383", "11.7"],
        ["60 < LTV ≤ 80", "5,293", "44.6", "6,676", "56.3"],
        ["80 < LTV < 90", "572", "4.8", "7,248", "61.1"],
        ["90 ≤ LTV < 95", "2,831", "23.9", "10,079", "84.9"],
        ["95 ≤ LTV ≤ 100", "1,787", "15.1", "11,866", "100.0"],
    ]
    assert table.notes == ("Simulated.",)


def test_edges_extremes_and_missing_values():
    rows = sample(
        age=[10, 2, 2, 9, 9],
        event=[0, 1, 1, 1, 2],
        eqr=[-3, 1 - 0.7, 0.5, 0.51, np.nan],
        income_ratio=[0.6, 1.3, 1.5, 2, np.inf],
        ltv=[1.25, 0.8, 0.8, 0.8, 0.8],
        vintage=pd.Categorical([1983, 1976, None, 1976, 1976]),
    )
    a1, a2, a3, a4, a5, a6 = map(frequencies, appendix_tables(rows).values())
    assert list(a1.items()) == [("2", 2), ("9", 2), ("10", 1)]
    assert a2 == {"Default": 1, "Prepayment": 3, "Censored": 1}
    assert list(a3.values()) == [1, 0, 1, 0, 1, 1, 1]
    assert list(a4.values()) == [1, 0, 2, 1, 1]
    assert a5["LTV > 100"] == 1
    assert a6 == {"1976": 3, "1983": 1, "Missing": 1}


def test_no_value_falls_between_bins():
    values = np.arange(-500, 3000) / 1000
    for table in appendix_tables(sample(eqr=values, ltv=values, income_ratio=values)).values():
        assert "Missing" not in frequencies(table)
        assert sum(frequencies(table).values()) == len(values)


def test_a4_needs_incomes():
    tables = appendix_tables(sample(age=[1]).drop(columns="income_ratio"))
    assert list(tables) == [f"appendix_a{n}" for n in (1, 2, 3, 5, 6)]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (sample(age=[]), "no loans"),
        (sample(event=[3]), "event column holds 3"),
        (sample(vintage=["early"]), "vintage column holds early"),
        (sample(age=[1]).drop(columns="eqr"), "need a column eqr"),
    ],
)
def test_bad_samples_are_refused(rows, message):
    with pytest.raises(InputError, match=message):
        appendix_tables(rows)
