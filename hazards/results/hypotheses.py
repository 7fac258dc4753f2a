"""Wald and likelihood-ratio tests on fitted models."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from hazards.data.arguments import check_names, names_in
from hazards.errors import InputError, listing, suggestion
from hazards.formulas.expressions import factors
from hazards.results.estimates import ZERO_HAZARD, Estimates, require_coefficients

_COUNTS = ("rows", "loans", "prepayments", "defaults")
_SINGULAR = 1e-10
_ROUNDING = 1e-9  # of a log-likelihood, relative


@dataclass(frozen=True)
class ChiSquareTest:
    """A test that some coefficients, each named by equation and term, are all zero."""

    method: str
    terms: tuple[tuple[str, str], ...]
    statistic: float

    @property
    def df(self) -> int:
        return len(self.terms)

    @property
    def p_value(self) -> float:
        return float(special.chdtrc(self.df, self.statistic))


def wald_test(fit: Estimates, terms: str | Sequence[str], equation: str | None) -> ChiSquareTest:
    """See `Fit.wald_test`."""
    require_coefficients(fit, "Wald test")
    names = names_in("terms", terms)
    check_names(equation=equation)
    if not names:
        raise InputError("A Wald test needs at least one term. Name one.")
    if equation is not None and equation not in fit.designs:
        raise InputError(f"There is no equation {equation}. {suggestion(equation, fit.designs)}")
    offered = [label for label in fit.params.index if equation in (None, label[0])]
    chosen = []
    for name in names:
        found = [label for label in offered if _key(name) in _spellings(label[1])]
        if not found:
            place = f"The {equation} equation" if equation else "The model"
            known = (whole_term(term) for _, term in offered)
            raise InputError(f"{place} has no term {name}. {suggestion(name, known)}")
        chosen += found
    chosen = list(dict.fromkeys(chosen))
    if confined := [term for label in chosen if label in fit.without_errors for term in label[1:]]:
        raise InputError(
            f"One cluster alone determines {listing(confined)}, so clustered errors cannot test "
            "it. Cluster by another column, or use a likelihood-ratio test."
        )
    errors, cov = fit.std_errors.loc[chosen].to_numpy(), fit.cov.loc[chosen, chosen].to_numpy()
    if fit.one_way_covs and len(chosen) > 1:  # a variance that stands in has no covariances
        labels = list(zip(fit.parameters["equation"], fit.parameters["term"], strict=True))
        rows = [labels.index(label) for label in chosen]
        first, second, both = (matrix[np.ix_(rows, rows)] for matrix in fit.one_way_covs)
        cov = first + second - both
    with np.errstate(all="ignore"):
        correlation = cov / np.outer(errors, errors)
    if not np.isfinite(correlation).all() or np.linalg.eigvalsh(correlation)[0] < _SINGULAR:
        if fit.one_way_covs:
            raise InputError(
                f"The two-way covariance of {listing(names)} is not positive definite, as when one "
                "way has few clusters. Test fewer terms, or cluster one way."
            )
        raise InputError(
            f"The covariance of {listing(names)} is singular, as when there are fewer clusters "
            "or replications than terms. Test fewer terms, or choose another covariance."
        )
    ratios = fit.params.loc[chosen].to_numpy() / errors
    statistic = float(ratios @ np.linalg.solve(correlation, ratios))
    return ChiSquareTest("Wald", tuple(chosen), statistic)


def likelihood_ratio_test(full: Estimates, restricted: Estimates) -> ChiSquareTest:
    """See `Fit.likelihood_ratio_test`."""
    if not isinstance(restricted, type(full)):
        raise InputError(f"restricted is a {type(restricted).__name__}. Give a Fit.")
    for fit in (full, restricted):
        require_coefficients(fit, "likelihood-ratio test")
    _check_comparable(full, restricted)
    own, others = (
        {(equation, _key(term)): (equation, term) for equation, term in _slopes(fit)}
        for fit in (full, restricted)
    )
    if extra := [f"{term} ({eq})" for key, (eq, term) in others.items() if key not in own]:
        remedy = "Swap them." if own.keys() < others.keys() else "Compare their AIC or BIC."
        raise InputError(
            f"The models are not nested: only the restricted one has {listing(extra)}. {remedy}"
        )
    dropped = tuple(label for key, label in own.items() if key not in others)
    if not dropped:
        raise InputError("The models have the same terms. Remove some from the restricted one.")
    high, low = (fit.statistics["log_likelihood"] for fit in (full, restricted))
    if high < low - _ROUNDING * abs(low):
        raise InputError(
            "The restricted model has the higher likelihood, so the fits used different data or "
            "the full one stopped at a local maximum. Check the data, or raise its restarts."
        )
    return ChiSquareTest("Likelihood ratio", dropped, max(2 * (high - low), 0.0))


def _slopes(fit: Estimates) -> list[tuple[str, str]]:
    """The coefficients, and the levels with zero hazard, which raise the likelihood too."""
    table = fit.parameters[fit.parameters["kind"].isin(["coefficient", ZERO_HAZARD])]
    return list(zip(table["equation"], table["term"], strict=True))


def _check_comparable(full: Estimates, restricted: Estimates) -> None:
    ours, theirs = full.statistics, restricted.statistics
    for fit in (full, restricted):
        if "log_likelihood" not in fit.statistics:
            raise InputError(f"This {fit.estimator} fit has no likelihood. Use a Wald test.")
        if fit.statistics.get("weighted") or fit.options.get("half_life"):
            raise InputError("A weighted likelihood's ratio is not chi-square. Use a Wald test.")
    if full.estimator != restricted.estimator:
        raise InputError(
            f"The likelihoods of {full.estimator} and {restricted.estimator} cannot be compared. "
            "Fit both models with one estimator."
        )
    for option in ("absorb", "where"):
        if (full.options.get(option) or None) != (restricted.options.get(option) or None):
            raise InputError(f"The models differ in {option}. Compare their BIC, or make it alike.")
    is_smooth = [fit.smooth_baseline is not None for fit in (full, restricted)]
    if is_smooth[0] != is_smooth[1] or full.designs.keys() != restricted.designs.keys():
        raise InputError("The models differ in their baselines or causes. Compare their BIC.")
    if ours.get("mass_points", 1) != theirs.get("mass_points", 1):
        raise InputError(
            "The models differ in mass_points, where the likelihood ratio is not chi-square. "
            "Compare their BIC."
        )
    for count in _COUNTS:
        if ours.get(count) != theirs.get(count):
            raise InputError(
                f"The models were fitted on different rows ({ours.get(count, 0):,.0f} and "
                f"{theirs.get(count, 0):,.0f} {count}). Give both the same loans and hold-out, "
                "or use a Wald test."
            )


def whole_term(column: str) -> str:
    """The formula's term that a column comes from.

    >>> whole_term("state[T.CA]:bs(ltv, df=4)[2]")
    'state:bs(ltv, df=4)'
    >>> whole_term("ls(ltv, knots=[0.6, 0.8])[1]")
    'ls(ltv, knots=[0.6, 0.8])'
    """
    return ":".join(expression for expression, _ in factors(column))


def _key(term: str) -> tuple[str, ...]:
    """A term whatever its spacing and the order of its factors."""
    return tuple(sorted(term.replace(" ", "").split(":")))


def _spellings(term: str) -> set[tuple[str, ...]]:
    """A column's own name, and that of the formula's term that it comes from."""
    whole = whole_term(term)
    return {_key(term), _key(whole), _key(re.sub(r"\bC\((\w+)\)", r"\1", whole))}
