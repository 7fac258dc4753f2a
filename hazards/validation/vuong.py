"""Vuong's (1989) test between two likelihood models, neither of which nests the other."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.data.ages import CAUSES
from hazards.data.arguments import checked_panel
from hazards.data.partitions import Partition, PartitionedPanel
from hazards.data.rows import loan_starts, loan_weights
from hazards.description.fitted_rows import check_hazard_model, fitted_rows
from hazards.errors import InputError, listing
from hazards.fitting.fit import Fit
from hazards.results.hypotheses import VuongTest, has_every_term
from hazards.results.prediction import predict_partition

NO_STATES = (
    "Vuong's test compares likelihoods of the two exits, and a multistate model's is of every "
    "move. Compare the models' hold-outs or back-tests, or two multistate models' BIC."
)
_SAME = 1e-5  # the spread of the loans' log-likelihood ratios, below which two models are one
_AGREEMENT = 0.002  # of a fit's log-likelihood, within which its predictions must give it again


def vuong_test(
    first: Fit,
    second: Fit,
    panel: pd.DataFrame | PartitionedPanel,
    *,
    before_entry: pd.DataFrame | None = None,
) -> VuongTest:
    """Test that two non-nested models are equally close to the truth.

    With `m` a loan's log-likelihood under the first model less that under the second, times its
    weight, the statistic is `sum(m) / sqrt(sum((m - mean(m))^2))`. Loans are the independent units.

    Parameters
    ----------
    first, second : Fit
        Fits of `fit_mle` or `fit_logit` on the same rows, with the same causes and weights.
    panel : DataFrame
        The panel that they were fitted on. Their `where` and hold-out are applied to it.
    before_entry : DataFrame, optional
        As in `fit_mle`, for models with mass points.

    Returns
    -------
    VuongTest
        A standard normal `statistic`, positive in favour of the first, and its two-sided `p_value`.

    Examples
    --------
    >>> import hazards
    >>> panel = hazards.simulate(300, seed=1).panel()
    >>> true, other = (hazards.fit_mle(panel, prepay=term) for term in ("poption", "ltv"))
    >>> round(vuong_test(true, other, panel).statistic, 1)
    5.8
    """
    _check_comparable(first, second)
    fits, whole = (first, second), checked_panel(panel, before_entry)[0]
    rows = fitted_rows(first, whole)
    if _keys_of(rows) != _keys_of(fitted_rows(second, whole)):
        raise _different_rows("as many, but other ones")

    parts = np.array(list(rows.workers.map(partial(_sums, fits), rows.partitions)))
    loans, weight, squares, *likelihoods = parts.sum(axis=0)
    unit = weight / loans
    for fit, likelihood in zip(fits, likelihoods, strict=True):
        _check_likelihood(fit, likelihood, unit)
    ratio = likelihoods[0] - likelihoods[1]
    error = np.sqrt(max(squares - ratio**2 / loans, 0))
    if error <= _SAME * unit * np.sqrt(loans):
        raise InputError(
            "The two models give every loan the same likelihood: they are one model written in "
            "two ways. Compare models that differ."
        )
    extra = unit * (first.statistics["parameters"] - second.statistics["parameters"])
    return VuongTest(
        statistic=float(ratio / error),
        aic_statistic=float((ratio - extra) / error),
        bic_statistic=float((ratio - extra * np.log(loans) / 2) / error),
        log_likelihood_ratio=float(ratio),
        loans=int(loans),
    )


def _check_comparable(first: Fit, second: Fit) -> None:
    for name, fit in (("first", first), ("second", second)):
        check_hazard_model(name, fit)
        if fit.has_states:
            raise InputError(NO_STATES)
        if "log_likelihood" not in fit.statistics:
            raise InputError(
                f"This {fit.estimator} fit has no likelihood of each loan, which Vuong's test "
                'needs. Use estimator = "mle" or "logit".'
            )
        if fit.options.get("half_life"):
            raise InputError(
                "A fit with a half-life does not maximise the loans' likelihood, which Vuong's "
                "test compares. Remove half_life, or compare the models' back-tests."
            )
    if first.causes != second.causes:
        raise InputError("The models explain different exits. Give both the same equations.")
    if first.options.get("weights") != second.options.get("weights"):
        raise InputError("The models differ in weights. Give both the same.")
    for count in ("rows", "loans"):
        ours, theirs = first.statistics[count], second.statistics[count]
        if ours != theirs:
            raise _different_rows(f"{ours:,.0f} and {theirs:,.0f} {count}")
    if _nests(first, second) or _nests(second, first):
        raise InputError(
            "One model nests the other, and Vuong's statistic is then not normal. Use a "
            "likelihood-ratio or Wald test, or compare their BIC."
        )


def _nests(full: Fit, other: Fit) -> bool:
    types = [fit.statistics.get("mass_points", 1) for fit in (full, other)]
    return (
        full.estimator == other.estimator
        and has_every_term(full, other)
        and set(other.absorbed) <= set(full.absorbed)
        and full.smooth_baseline in (None, other.smooth_baseline)
        and types[0] >= types[1]
    )


def _different_rows(how: str) -> InputError:
    return InputError(
        f"The models were fitted on different rows ({how}). Give both the same where and "
        "hold-out, and leave out of both the rows that either lacks a value for: a where that "
        "names a column does that."
    )


def _keys_of(rows: PartitionedPanel) -> int:
    """A checksum of the rows' loans and ages, whatever their order."""
    return sum(rows.map(_checksum, ["loan_id", "age"])) % 2**64


def _checksum(rows: pd.DataFrame) -> int:
    return int(pd.util.hash_pandas_object(rows, index=False).to_numpy().sum())


def _sums(fits: Sequence[Fit], partition: Partition) -> list[float]:
    """The loans, their weight, their squared log-likelihood ratios, and each fit's likelihood."""
    weight, first = _loan_likelihoods(fits[0], partition)
    _, second = _loan_likelihoods(fits[1], partition)
    return [len(weight), weight.sum(), np.sum((first - second) ** 2), first.sum(), second.sum()]


def _loan_likelihoods(fit: Fit, partition: Partition) -> tuple[FloatArray, FloatArray]:
    """Each loan's weight, and its weighted log-likelihood.

    That is the sum over its rows of the log probability of what happened, given survival so far.
    An exit that the model has no equation for counts as staying.
    """
    weights = fit.options.get("weights")
    rows, predicted, gaps = predict_partition(fit, partition, ["event", *filter(None, [weights])])
    if gaps:
        raise InputError(f"A row {listing(gaps)}. Give the panel that the models were fitted on.")
    if rows.empty:
        return np.empty(0), np.empty(0)
    event, exits = rows["event"].to_numpy(), [CAUSES.index(cause) for cause in fit.causes]
    probability = 1 - predicted[exits].sum(axis=0)
    for k in exits:
        probability = np.where(event == k + 1, predicted[k], probability)
    starts = loan_starts(rows["loan_id"])
    weight = loan_weights(weights, rows, starts)
    logs = np.log(np.maximum(probability, np.finfo(float).tiny))
    return weight, weight * np.add.reduceat(logs, starts[:-1])


def _check_likelihood(fit: Fit, found: float, unit: float) -> None:
    """Predictions pool the effects of sparse ages, which costs about 1 for each. A larger gap
    means other values in the same rows."""
    own = fit.statistics["log_likelihood"]
    allowed = _AGREEMENT * abs(own) + 2 * unit * sum(map(len, fit.ages.values()))
    if not abs(found - own) <= allowed:
        raise InputError(
            f"A model's log-likelihood is {own:,.0f} in its fit and {found:,.0f} on this panel. "
            "Give the panel that it was fitted on, with any before_entry."
        )
