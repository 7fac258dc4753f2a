"""Tables of hypothesis tests: on fitted models, and between groups' curves."""

from collections.abc import Sequence

from hazards.reporting.grid import Cell, Number, Row
from hazards.reporting.table import Table
from hazards.results.hypotheses import ChiSquareTest, GroupTest, VuongTest

ModelTest = ChiSquareTest | VuongTest

_SMALLEST_P = 1e-4
_EXITS = {"any": "either exit", "prepay": "prepayment", "default": "default"}
_MEANINGS = {
    "Log-rank": "A log-rank test compares the groups' hazards, with any other exit as censoring.",
    "Gray": "Gray's test compares their cumulative incidence, with the other exit competing.",
}


def hypothesis_table(tests: Sequence[tuple[str, str, ModelTest]], notes: Sequence[str]) -> Table:
    """A row for each test, given with its name and its model's heading."""
    body: list[Row] = []
    for name, heading, test in tests:
        df = "" if isinstance(test, VuongTest) else Number(test.df, 0)
        body.append((name, heading, test.method, Number(test.statistic, 2), df, _p(test.p_value)))
    are_zeros = all(isinstance(test, ChiSquareTest) and not test.restrictions for *_, test in tests)
    statistic = "Statistic" if any(isinstance(t, VuongTest) for *_, t in tests) else "Chi-square"
    return Table(
        "Tests that coefficients are zero" if are_zeros else "Tests of hypotheses",
        header=(("Test", "Model", "Method", statistic, "Degrees of freedom", "p-value"),),
        body=tuple(body),
        notes=(*(f"{name}: {_meaning(test)}." for name, _, test in tests), *notes),
    )


def tested_terms(test: ChiSquareTest) -> str:
    zeros = ", ".join(f"{term} ({equation})" for equation, term in test.terms)
    return "; ".join(test.restrictions) or zeros


def _meaning(test: ModelTest) -> str:
    if isinstance(test, ChiSquareTest):
        return tested_terms(test)
    return (
        "the statistic is standard normal, and a positive one favours the first model. The "
        f"{test.loans:,} loans are taken as independent. With Akaike's correction it is "
        f"{test.aic_statistic:.2f}, and with Schwarz's {test.bic_statistic:.2f}"
    )


def group_test_table(title: str, tests: Sequence[GroupTest], notes: Sequence[str]) -> Table:
    """A row for each test between groups."""
    body = tuple(
        (
            f"{test.method}, {_EXITS[test.cause]}",
            Number(test.statistic, 2),
            Number(test.df, 0),
            _p(test.p_value),
        )
        for test in tests
    )
    meanings = " ".join(dict.fromkeys(_MEANINGS[test.method] for test in tests))
    return Table(
        title,
        header=(("Test", "Chi-square", "Degrees of freedom", "p-value"),),
        body=body,
        notes=(meanings, *notes),
    )


def _p(value: float) -> Cell:
    return f"< {_SMALLEST_P}" if value < _SMALLEST_P else Number(value, 4)
