from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

from hazards.errors import InputError
from hazards.reporting.grid import Number, Span, unspanned
from hazards.reporting.notes import SPE_WARNING
from hazards.reporting.regression import table as regression_table
from hazards.reporting.term_labels import TIMES, term_label


@dataclass
class Stated:
    rows: list
    statistics: dict = field(default_factory=dict)
    estimator: str = "spe"
    covariance: str = "unadjusted"
    warnings: tuple = ()
    notes: tuple = ()
    types: pd.DataFrame = field(default_factory=pd.DataFrame)

    def tidy(self):
        return pd.DataFrame(self.rows, columns=["equation", "term", "estimate", "std_error"])


def with_terms(*terms, equation="prepay", **others):
    return Stated([(equation, term, 1.0, 0.5) for term in terms], **others)


def table_of(*fits, labels=None, **options):
    named = [(f"Model {n}", fit) for n, fit in enumerate(fits, start=1)]
    return regression_table(named, title="Estimates", labels=labels or {}, **options)


def shown(rows):
    return [[str(entry) for entry in unspanned(row)] for row in rows]


# Part of model 1 in Deng, Quigley and Van Order (1996), Table 1.
MODEL_1 = Stated(
    [
        ("default", "pneq", 4.55, 4.55 / 34.52),
        ("prepay", "poption", 0.145, 0.145 / 7.52),
        ("prepay", "pneq", -2.179, 2.179 / 49.66),
    ],
    {
        "loans": 11866,
        "r_squared_prepay": 0.633,
        "r_squared_default": 0.229,
        "residual_variance_prepay": 0.132,
        "residual_variance_default": 1.221,
        "residual_covariance": 0.016,
    },
)


def test_the_papers_layout():
    table = table_of(MODEL_1)
    assert table.header[0] == ("", Span("Model 1", 2))
    assert shown(table.rows[1:]) == [
        ["", "Prepayment", "Default"],
        ["POPTION", "0.145", ""],
        ["", "(7.52)", ""],
        ["PNEQ", "-2.179", "4.550"],
        ["", "(49.66)", "(34.52)"],
        ["Var. of residual", "0.132", "1.221"],
        ["Cov. of residuals", "0.016", ""],
        ["R²", "0.633", "0.229"],
        ["Loans", "11,866", ""],
        ["Estimator", "SPE", ""],
    ]
    assert table.footer[1][1] == Span(Number(0.016), 2)


def test_standard_errors_take_the_tables_digits():
    table = table_of(MODEL_1, statistic="se", digits=4)
    assert shown(table.body[:2]) == [["POPTION", "0.1450", ""], ["", "(0.0193)", ""]]
    assert "its standard error" in table.notes[0]


def test_other_estimators_and_their_notes():
    other = with_terms(
        "ltv",
        equation="spread",
        statistics={"r_squared_spread": 0.5},
        covariance="clustered by cell",
        warnings=("Few cells.",),
    )
    table = table_of(MODEL_1, other, notes=["Simulated data."])
    assert table.column_names[-1] == "Model 2: Spread"
    assert ["R²", "0.633", "0.229", "0.500"] in shown(table.footer)
    assert table.notes[0].endswith("unadjusted in Model 1; clustered by cell in Model 2.")
    assert table.notes[1:] == (
        "Simulated data.",
        f"Model 1, Model 2: {SPE_WARNING}",
        "Model 2: Few cells.",
    )


def test_an_equation_without_covariates_keeps_its_statistics():
    table = table_of(with_terms("ltv", statistics={"residual_variance_default": 2.0}))
    assert shown(table.footer)[0] == ["Var. of residual", "", "2.000"]


def test_terms_keep_their_order_and_interactions_share_a_row():
    table = table_of(with_terms("a", "d", "a:d"), with_terms("a", "b", "c", "d", "d:a", "e"))
    assert [row[0] for row in table.body[::2]] == ["A", "B", "C", "D", f"A{TIMES}D", "E"]


def test_different_terms_never_read_alike():
    table = table_of(with_terms("g[a]"), with_terms("g[T.a]"))
    assert [row[0] for row in table.body[::2]] == ["G: a (g[a])", "G: a (g[T.a])"]


@pytest.mark.parametrize(("std_error", "shown"), [(0.0, "(n/a)"), (np.nan, "")])
def test_no_t_ratio_without_a_standard_error(std_error, shown):
    assert str(table_of(Stated([("prepay", "a", 1.0, std_error)])).body[1][1]) == shown


def test_bad_requests_are_refused():
    with pytest.raises(InputError, match="no models"):
        table_of()
    with pytest.raises(InputError, match='statistic is "z"'):
        table_of(MODEL_1, statistic="z")
    with pytest.raises(InputError, match=r"digits is -1\. Use 0 to 10"):
        table_of(MODEL_1, digits=-1)


@pytest.mark.parametrize(
    ("formula", "labels", "expected"),
    [
        ("pneq:income_group", {}, "PNEQ x INCLL"),
        ("pneq:income_group", {"pneq": "Put", "INCLL": "Poorest"}, "Put x Poorest"),
        ("pneq:income_group", {"income_group[INCLL]": "Poorest"}, "PNEQ x Poorest"),
        ("pneq:income_group", {"pneq:income_group[INCLL]": "Both"}, "Both"),
        ("C(kind)", {}, "KIND: b: (0.8, 0.9]"),
        ("C(kind):pneq", {"kind": "Sort"}, "Sort: b: (0.8, 0.9] x PNEQ"),
        ("C(kind, contr.treatment(base='a'))", {}, "KIND: b: (0.8, 0.9]"),
        ("bs(pneq, df=4)", {}, "PNEQ, spline 4"),
        ("cr(pneq, df=3)", {"pneq": "Put"}, "Put, spline 3"),
        ("np.log(pneq)", {"pneq": "Put"}, "log(Put)"),
        ("I(pneq**2)", {}, "PNEQ squared"),
        ("I(kind == 'a:b')", {}, "KIND == 'a:b'"),
        ("`loan size`", {"loan size": "Size"}, "Size"),
    ],
)
def test_labels_of_the_last_column_that_formulaic_makes(formula, labels, expected):
    data = pd.DataFrame(
        {
            "pneq": np.linspace(0.1, 0.9, 8),
            "loan size": 1.0,
            "income_group": ["INCH", "INCLL"] * 4,
            "kind": ["a", "b: (0.8, 0.9]"] * 4,
        }
    )
    term = model_matrix(formula, data).columns[-1]
    assert term_label(term, labels) == expected.replace(" x ", TIMES)


def test_types_and_likelihoods_sit_under_their_own_model_beside_the_truth():
    types = pd.DataFrame(
        [("", "type 1", 0.7, 0.1), ("", "type 2", 0.3, 0.1), ("prepay", "type 2", 1.5, np.nan)],
        columns=["equation", "term", "estimate", "std_error"],
    )
    mixed = with_terms("x", estimator="mle", types=types, statistics={"log_likelihood": -12.34})
    cox = with_terms("x", estimator="cox", statistics={"log_likelihood": -5}, notes=("Sampled.",))
    table = table_of(cox, mixed, truth={("prepay", "x"): 4}, diagnostics=True)
    assert shown(table.body)[0] == ["X", "4.000", "1.000", "1.000"]
    assert shown(table.footer)[2:] == [
        ["Share of type 2", "", "", "0.300"],
        ["(standard error)", "", "", "(0.100)"],
        ["Location of type 2", "", "", "1.500"],
        ["(standard error)", "", "", ""],
        ["Log-likelihood", "", "-5.0", "-12.3"],
        ["Estimator", "", "Cox", "MLE"],
    ]
    assert "same estimator" in table.notes[-2]
    assert table.notes[-1] == "Model 1: Sampled."
