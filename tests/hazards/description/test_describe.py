"""Table 1 against pandas and NumPy on the rows themselves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hazards
from hazards.data import partitions
from hazards.description.tables import correlations, describe
from hazards.errors import DataWarning, InputError
from hazards.estimators.table import fit_model

COLUMNS = ["poption", "pneq", "score"]


@pytest.fixture(scope="module")
def rows(panel):
    """Weights, late entry, a category, and gaps in single rows."""
    loan, rng = pd.factorize(panel["loan_id"])[0], np.random.default_rng(1)
    rows = panel.assign(
        w=1 + loan % 3,
        kind=np.array(["buy", "refi", "refi", None, "cash"])[loan % 5],
        score=np.where(rng.random(len(panel)) < 0.1, np.nan, 1e9 + loan % 97),
    )
    return rows[(loan % 2 == 0) & ((loan % 7 > 0) | (rows["age"] > 3))]


@pytest.mark.parametrize(("unit", "at"), [("loans", "first"), ("loans", "last"), ("rows", "first")])
def test_a_weight_of_two_is_a_loan_listed_twice(rows, unit, at):
    outcome = rows.groupby("loan_id", observed=True)["event"].transform("last")
    units = rows.assign(group=np.array(["Censored", "Prepaid", "Defaulted"])[outcome])
    units = units if unit == "rows" else units.drop_duplicates("loan_id", keep=at)
    table = describe(rows, [*COLUMNS, "kind"], by="outcome", unit=unit, at=at, weights="w")
    assert list(table.frame["group"][:4]) == ["All", "Censored", "Prepaid", "Defaulted"]
    for found in table.frame.itertuples():
        own = units if found.group == "All" else units[units["group"] == found.group]
        values = own[found.variable]
        repeated = values.repeat(own["w"]).dropna().to_numpy()
        assert found.missing == values.isna().sum()
        if found.level:
            assert found.count == np.sum(values == found.level)
            assert found.mean == pytest.approx(np.mean(repeated == found.level))
            continue
        n, shares = values.count(), [0, 0.25, 0.5, 0.75, 1]
        ranked = np.quantile(repeated, shares, method="averaged_inverted_cdf")
        assert_allclose([found.min, found.p25, found.median, found.p75, found.max], ranked, 1e-14)
        expected = [n, repeated.mean(), repeated.std() * np.sqrt(n / (n - 1))]
        assert_allclose([found.count, found.mean, found.sd], expected, rtol=1e-7)
    assert (f"its {at} quarter in the sample for POPTION" in table.notes[0]) == (unit == "loans")


def test_correlations_are_pairwise_and_weighted(rows):
    table = correlations(rows, [*COLUMNS, "kind"], unit="rows", weights="w", where="age < 30")
    own = rows.query("age < 30").reset_index().eval("score = score - 1e9")
    assert_frame_equal(table.frame, own.loc[own.index.repeat(own["w"]), COLUMNS].corr(), atol=1e-9)
    assert (
        f"{own['score'].count():,} at the fewest. Categories are left out: KIND" in table.notes[0]
    )


def test_partitions_and_the_weights_scale_change_nothing(rows, monkeypatch):
    asked = {"by": ["kind", "outcome"], "statistics": ["p1", "p99.5"], "weights": "w"}
    whole = describe(rows, [*COLUMNS, "C(vintage)"], **asked).frame
    assert "Missing, Prepaid" in set(whole["group"])
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 20_000)
    cut = rows.sort_values("kind", ascending=False, kind="stable").eval("w = w / 10")
    assert_frame_equal(describe(cut, [*COLUMNS, "C(vintage)"], **asked).frame, whole)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        ("mle", {"weights": "w", "cluster": "kind", "holdout": 0.3, "where": "ltv > 0.6"}),
        ("logit", {"holdout": "1988Q1", "half_life": 20}),
        ("cox", {"max_rows": 20_000, "default": None, "seed": 3}),
        ("spe", {"cells": ["kind"], "size": 200, "seed": 2}),
        ("spe", {"cells": ["kind"], "regression": "cell_means"}),
    ],
)
def test_a_models_sample_has_the_fits_counts(rows, estimator, options):
    formulas = {"prepay": "poption + center(score)", "default": "pneq"}
    fit = fit_model(estimator, rows, **formulas | options)
    table = describe(rows, model=fit, by="outcome")
    counts = {row[0]: [cell.content.value for cell in row[1:]] for row in table.footer}
    *_, prepaid, defaulted = counts["Loans"]
    found = {"rows": counts["Loan-quarters"][0], "prepayments": prepaid, "defaults": defaulted}
    assert counts["Loans"][0] == fit.statistics["loans"]
    assert found == {key: fit.statistics.get(key, count) for key, count in found.items()}
    assert not table.frame["missing"].any()
    assert ("Sum of weights" in counts) == ("weights" in options)
    if estimator != "spe":
        with pytest.raises(InputError, match="Give the panel that it was fitted on"):
            describe(rows[rows["age"] > 1], model=fit)


def test_a_models_means_are_those_of_its_rows(rows):
    fit = hazards.fit_mle(rows, prepay="poption + kind", where="age <= 20", weights="w")
    saved = hazards.Fit.from_dict(fit.to_dict())
    own = rows[(rows["age"] <= 20) & rows["kind"].notna()]
    found = describe(rows, model=saved, unit="rows").frame
    assert list(found["level"]) == [None, "buy", "cash", "refi"]
    assert found["mean"][0] == pytest.approx(np.average(own["poption"], weights=own["w"]))
    with pytest.raises(InputError, match="own sample and weights"):
        describe(rows, model=fit, where="ltv > 0.8")


def test_a_table_of_loans_reads_as_printed():
    loans = pd.DataFrame(
        {
            "amount": [100_000, 200_000, 400_000, None],
            "use": ["R&D", "home", "home", "home"],
            "status": ["prepaid", "prepaid", "defaulted", "defaulted"],
        }
    )
    table = describe(loans, ["amount", "use"], by="outcome", labels={"use": "Use_1"})
    assert [list(map(str, row)) for row in table.body] == [
        ["AMOUNT", "233,333", "152,753", "150,000", "70,711", "400,000", "n/a"],
        ["Use_1: R&D", "25.0%", "", "50.0%", "", "0.0%", ""],
        ["Use_1: home", "75.0%", "", "50.0%", "", "100.0%", ""],
    ]
    assert "Missing values: AMOUNT 1." in table.notes[0]
    assert r"Use\_1: R\&D" in table.to_latex()
    assert table.to_word()[:2] == table.to_excel()[:2] == b"PK"
    with pytest.warns(DataWarning, match="1 rows lack amount"):
        assert describe(loans, "use", weights="amount").frame["mean"][0] == pytest.approx(1 / 7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "popton"}, "Did you mean poption"),
        ({"columns": None}, "Name the columns"),
        ({"columns": "loan_id"}, "more than 100 values"),
        ({"columns": "ratio"}, "infinite"),
        ({"by": "poption"}, "cut it into groups"),
        ({"statistics": ["p0"]}, "percentiles such as"),
        ({"unit": "quarters"}, "for loan-quarters"),
        ({"model": "mle"}, "Give a Fit"),
    ],
)
def test_bad_arguments_are_refused(rows, options, message):
    with pytest.raises(InputError, match=message):
        describe(rows[:9000].assign(ratio=np.inf), **{"columns": "ltv", **options})
