"""Wald and likelihood-ratio tests on fitted models, and the results of every test."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from hazards.compute.arrays import FloatArray
from hazards.data.arguments import check_names, names_in
from hazards.errors import InputError, listing, suggestion
from hazards.formulas.expressions import factors
from hazards.results.estimates import ZERO_HAZARD, Estimates, require_coefficients
from hazards.results.restrictions import Label, Restrictions

_COUNTS = ("rows", "loans", "prepayments", "defaults")
_NOT_NESTED = "Compare their AIC or BIC, or use Vuong's test."
_SINGULAR = 1e-10
_ROUNDING = 1e-9  # of a log-likelihood, relative


@dataclass(frozen=True)
class ChiSquareTest:
    """A test that some coefficients are all zero, or that they meet linear restrictions.

    Attributes
    ----------
    method : str
        `"Wald"` or `"Likelihood ratio"`.
    terms : tuple
        The equation and term of each coefficient tested.
    statistic : float
        Chi-square under the hypothesis.
    restrictions : tuple of str
        Any restrictions, as they were read.
    """

    method: str
    terms: tuple[tuple[str, str], ...]
    statistic: float
    restrictions: tuple[str, ...] = ()

    @property
    def df(self) -> int:
        """The degrees of freedom."""
        return len(self.restrictions or self.terms)

    @property
    def p_value(self) -> float:
        """The chance of so large a statistic under the hypothesis."""
        return float(special.chdtrc(self.df, self.statistic))


@dataclass(frozen=True)
class GroupTest:
    """A test that groups of loans share a curve.

    Attributes
    ----------
    method : str
        `"Log-rank"` or `"Gray"`.
    cause : str
        The exit: `"any"`, `"prepay"` or `"default"`.
    statistic : float
        Chi-square under the hypothesis.
    df : int
        The degrees of freedom, usually the number of groups less one.
    warnings : tuple of str
        Why the test may mislead.
    """

    method: str
    cause: str
    statistic: float
    df: int
    warnings: tuple[str, ...] = ()

    @property
    def p_value(self) -> float:
        """The chance of so large a statistic under the hypothesis."""
        return float(special.chdtrc(self.df, self.statistic))


@dataclass(frozen=True)
class VuongTest:
    """Vuong's test that two models fit equally well.

    Attributes
    ----------
    statistic : float
        Standard normal under the hypothesis. A positive one favours the first model.
    aic_statistic, bic_statistic : float
        The same, after each model is charged for its parameters.
    log_likelihood_ratio : float
        The first model's log-likelihood less the second's.
    loans : int
        The loans, which are taken as independent.
    method : str
        `"Vuong"`.
    """

    statistic: float
    aic_statistic: float
    bic_statistic: float
    log_likelihood_ratio: float
    loans: int
    method: str = "Vuong"

    @property
    def p_value(self) -> float:
        """The two-sided chance of so large a statistic under the hypothesis."""
        return float(2 * special.ndtr(-abs(self.statistic)))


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
            advice = suggestion(name, known)
            if re.search(r"(?<![<>!=])=[^()\[\]]*$", name):
                advice = "To test an equality, use restriction_test, or restrictions in a study."
            raise InputError(f"{place} has no term {name}. {advice}")
        chosen += found
    chosen = list(dict.fromkeys(chosen))
    statistic = _wald_statistic(fit, chosen, np.eye(len(chosen)), np.zeros(len(chosen)), names)
    return ChiSquareTest("Wald", tuple(chosen), statistic)


def restriction_test(
    fit: Estimates, restrictions: str | Sequence[str], equation: str | None
) -> ChiSquareTest:
    """See `Fit.restriction_test`."""
    require_coefficients(fit, "Wald test")
    texts = names_in("restrictions", restrictions)
    check_names(equation=equation)
    stated = Restrictions.read(texts, list(fit.params.index), equation)
    _check_covariance_across(fit, stated.terms)
    statistic = _wald_statistic(fit, stated.terms, stated.multipliers, stated.values, texts)
    return ChiSquareTest("Wald", tuple(stated.terms), statistic, stated.texts)


def _check_covariance_across(fit: Estimates, terms: Sequence[Label]) -> None:
    """Equations that were fitted apart have a block of exact zeros between them."""
    if fit.has_states:  # two states share no row, so a zero between their moves is the estimate
        return
    cov = fit.cov
    for first, second in combinations(dict.fromkeys(equation for equation, _ in terms), 2):
        own = cov.index.get_level_values("equation")
        if not np.nan_to_num(cov.to_numpy()[np.ix_(own == first, own == second)]).any():
            raise InputError(
                f"This {fit.estimator} fit has no covariance between its {first} and {second} "
                "equations, so a restriction across them cannot be tested. Test within one "
                'equation, or fit both together: estimator = "mle", without half_life_for.'
            )


def _wald_statistic(
    fit: Estimates,
    chosen: Sequence[Label],
    multipliers: FloatArray,
    values: FloatArray,
    names: Sequence[str],
) -> float:
    """`(R b - r)' (R V R')^-1 (R b - r)`, with `R` the `multipliers` of the `chosen` terms."""
    if confined := [term for label in chosen if label in fit.without_errors for term in label[1:]]:
        raise InputError(
            f"One cluster alone determines {listing(confined)}, so clustered errors cannot test "
            "it. Cluster by another column, or use a likelihood-ratio test."
        )
    coefficients = np.flatnonzero(fit.parameters["kind"] == "coefficient")
    rows = coefficients[fit.params.index.get_indexer(chosen)]
    if len(multipliers) == 1:  # where a two-way variance is negative, a one-way one stands in
        gradient = np.zeros((1, len(fit.parameters)))
        gradient[:, rows] = multipliers
        cov = fit.variances(gradient)[0][:, None]
    elif fit.one_way_covs:  # a variance that stands in has no covariances
        first, second, both = (matrix[np.ix_(rows, rows)] for matrix in fit.one_way_covs)
        cov = multipliers @ (first + second - both) @ multipliers.T
    else:
        cov = multipliers @ fit.joint_cov[np.ix_(rows, rows)] @ multipliers.T
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diag(cov))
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
    ratios = (multipliers @ fit.parameters["estimate"].to_numpy()[rows] - values) / errors
    return float(ratios @ np.linalg.solve(correlation, ratios))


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
        remedy = "Swap them." if own.keys() < others.keys() else _NOT_NESTED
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


def has_every_term(full: Estimates, other: Estimates) -> bool:
    """Whether each term of the other model is, by name, a term of the full one."""
    own, others = ({(eq, _key(term)) for eq, term in _slopes(fit)} for fit in (full, other))
    return others <= own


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
