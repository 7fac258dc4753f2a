"""Tests that groups share a curve: the log-rank test of hazards, and Gray's test of incidence.

Each has a score `U[g]`, group `g`'s exits less those expected if the groups were alike, and a
covariance `V`. The statistic `U' V^- U` is chi-square, with the rank of `V` as degrees of freedom.
Without weights `V` is the usual one, which late entry leaves as it is. With weights it is the sum
over loans of their influences' outer products: see `risk_sets`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, Self
from warnings import warn

import numpy as np
import pandas as pd
from scipy import sparse

from hazards.compute.arrays import FloatArray, IntArray
from hazards.curves.risk_sets import ENDS, EXITS, CountedRows, RiskSets
from hazards.data.ages import CAUSES
from hazards.data.arguments import check_choice
from hazards.errors import DataWarning, InputError, listing
from hazards.results.hypotheses import GroupTest

MOST_GROUPS = 200
_FEW_EXITS = 10
_SINGULAR = 1e-10
_EVENT_CODES = 3


def logrank_test(
    panel: pd.DataFrame,
    by: str | Sequence[str],
    cause: Literal["any", "prepay", "default"] = "any",
    *,
    weights: str | None = None,
    where: str | None = None,
) -> GroupTest:
    """Test that the groups have the same hazard at every age, by the log-rank test.

    Parameters
    ----------
    panel : DataFrame
        One row per loan and age at risk, with `loan_id`, `age` and `event`.
    by : str or list of str
        The columns whose values make the groups. A loan whose values change moves between them.
    cause : {"any", "prepay", "default"}
        The exit. With one cause, the other counts as censoring.
    weights : str, optional
        A column of sampling weights. The test is then the robust score test, clustered by loan.
    where : str, optional
        A condition that the rows must meet.

    Returns
    -------
    GroupTest
        With `statistic`, `df` and `p_value`.

    Examples
    --------
    >>> panel = pd.DataFrame({"loan_id": range(4), "age": 1, "event": [1, 1, 0, 0]})
    >>> test = logrank_test(panel.assign(kind=["a", "a", "b", "b"]), by="kind")
    >>> round(test.statistic, 6), test.df
    (3.0, 1)
    """
    check_choice("cause", cause, list(EXITS))
    return _warned(Groups.of(RiskSets.of(panel, by, weights, where).warned()).logrank(cause))


def gray_test(
    panel: pd.DataFrame,
    by: str | Sequence[str],
    cause: Literal["prepay", "default"],
    *,
    weights: str | None = None,
    where: str | None = None,
) -> GroupTest:
    """Test that the groups have the same cumulative incidence of one cause (Gray 1988).

    Parameters
    ----------
    panel : DataFrame
        One row per loan and age at risk, with `loan_id`, `age` and `event`.
    by : str or list of str
        The columns whose values make the groups. Each loan must stay in one group, and the groups
        must be observed from the same age.
    cause : {"prepay", "default"}
        The exit. The other competes with it.
    weights : str, optional
        A column of sampling weights. The variance then comes from each loan's influence.
    where : str, optional
        A condition that the rows must meet.

    Returns
    -------
    GroupTest
        With `statistic`, `df` and `p_value`.

    Examples
    --------
    >>> panel = pd.DataFrame({"loan_id": range(4), "age": 1, "event": [2, 2, 1, 0]})
    >>> test = gray_test(panel.assign(kind=["a", "a", "b", "b"]), by="kind", cause="default")
    >>> round(test.statistic, 6), test.df
    (3.0, 1)
    """
    check_choice("cause", cause, CAUSES)
    return _warned(Groups.of(RiskSets.of(panel, by, weights, where).warned()).gray(cause))


def _warned(test: GroupTest) -> GroupTest:
    for warning in test.warnings:
        warn(warning, DataWarning, stacklevel=3)
    return test


@dataclass(frozen=True)
class Groups:
    """Risk sets as arrays of (groups, ages), in which `place` gives each cell's two positions.

    `events` counts each group's rows by event code, without weights. `movers` counts the loans that
    are in more than one group.
    """

    risk_sets: RiskSets
    names: list[str]
    ages: IntArray
    place: tuple[IntArray, IntArray]
    events: IntArray
    movers: int

    @classmethod
    def of(cls, risk_sets: RiskSets) -> Self:
        by, group = list(risk_sets.split.by), risk_sets.group
        if not 2 <= group.max() + 1 <= MOST_GROUPS:
            raise InputError(
                f"A test compares 2 to {MOST_GROUPS} groups, and by makes {group.max() + 1:,}. "
                "Name a column with a few values, or cut a number into groups first."
            )
        values = risk_sets.counts[by].drop_duplicates().itertuples(index=False)
        names = [", ".join(map(str, own)) for own in values]
        age, ages = pd.factorize(risk_sets.counts["age"].to_numpy(), sort=True)
        events, movers = zip(*risk_sets.map(partial(_survey, group)), strict=True)
        return cls(risk_sets, names, ages, (group, age), np.sum(events, axis=0), sum(movers))

    def every_test(self) -> tuple[list[GroupTest], list[str]]:
        """Both tests of each cause, and the reasons for any that cannot be made."""
        asked = [(self.logrank, cause) for cause in EXITS] + [
            (self.gray, cause) for cause in CAUSES
        ]
        tests, refusals = [], []
        for test, cause in asked:
            try:
                tests.append(test(cause))
            except InputError as error:
                refusals.append(str(error))
        return tests, list(dict.fromkeys(refusals))

    def logrank(self, cause: str) -> GroupTest:
        """With `d` of `n` loans ending at an age, and `p[g]` group `g`'s share of those at risk,

        U[g] = sum over ages of d[g] - p[g] d
        V    = sum over ages of d (n - d) / (n - 1) (diag(p) - p p')
        """
        at_risk, exits = self._counts(["at_risk"]), self._exits(cause)
        n, d = at_risk.sum(axis=0), exits.sum(axis=0)
        share = at_risk / n
        if self.risk_sets.weights:
            residual = ENDS[cause] - (d / n)[:, None]
            cov = self._sandwich(_contrasts(share)[..., None] * residual)
        else:
            spread = _ratio(d * (n - d), n - 1)
            cov = np.diag((share * spread).sum(axis=1)) - (share * spread) @ share.T
        return self._test("Log-rank", cause, (exits - share * d).sum(axis=1), cov)

    def gray(self, cause: str) -> GroupTest:
        """The log-rank score of the subdistribution hazard, whose risk set keeps the other exits.

        With `S` and `F` a group's survival and incidence before an age, and `n` its loans at risk,
        that risk set is `R = n (1 - F) / S`, and `U[g]` is the sum of `d[g] - d R[g] / sum(R)`.
        """
        at_risk, exits, either = self._counts(["at_risk"]), self._exits(cause), self._exits("any")
        self._check_followed_alike(at_risk)
        staying = _ratio(at_risk - either, at_risk)
        surviving = np.cumprod(np.where(staying > _SINGULAR, staying, 0), axis=1, dtype=float)
        arriving = _before(surviving, first=1)
        # Once a group has no loan left, later entrants cannot take up its curve.
        followed = arriving > 0
        broken = np.flatnonzero((at_risk * ~followed).any(axis=1))
        at_risk, exits, either = (counts * followed for counts in (at_risk, exits, either))
        curves = _Subdistribution(at_risk, exits, either - exits, surviving, arriving)

        if self.risk_sets.weights:
            on_hazard = self._spread(self.risk_sets.hazard_influence(cause)[0])
            on_log = self._spread(self.risk_sets.hazard_influence("any")[1])
            cov = self._sandwich(curves.influence(ENDS[cause], on_hazard, on_log))
        else:
            cov = curves.covariance()
        warning = (
            "Gray's test follows a group only until it first has no loan left. That leaves out "
            f"the later entrants of {listing(self.names[g] for g in broken)}."
        )
        return self._test("Gray", cause, curves.score, cov, [warning] if len(broken) else [])

    def _check_followed_alike(self, at_risk: FloatArray) -> None:
        if self.movers:
            raise InputError(
                f"Gray's test needs groups that loans stay in, and {self.movers:,} loans move "
                f"between those of {listing(self.risk_sets.split.by)}. Group by a value at "
                "origination, or use the log-rank test."
            )
        first = self.ages[(at_risk > 0).argmax(axis=1)]
        if first.min() < first.max():
            raise InputError(
                f"Gray's test needs groups that are observed from the same age, but "
                f"{self.names[first.argmin()]} starts at {first.min()} and "
                f"{self.names[first.argmax()]} at {first.max()}, so their incidences are shares of "
                f'different survivors. Use where = "age >= {first.max()}", or the log-rank test.'
            )

    def _spread(self, by_cell: FloatArray) -> FloatArray:
        spread = np.zeros((len(self.names), len(self.ages), *by_cell.shape[1:]))
        spread[self.place] = by_cell
        return spread

    def _counts(self, columns: list[str]) -> FloatArray:
        return self._spread(self.risk_sets.counts[columns].to_numpy(dtype=float).sum(axis=1))

    def _exits(self, cause: str) -> FloatArray:
        return self._counts(EXITS[cause])

    def _sandwich(self, influence: FloatArray) -> FloatArray:
        """The scores' covariance, from a row's influence as (scores, groups, ages, events)."""
        by_count = influence[:, self.place[0], self.place[1]].reshape(len(self.names), -1)
        products = partial(_outer_products, np.ascontiguousarray(by_count.T))
        return sum(self.risk_sets.map(products), np.zeros((len(self.names),) * 2))

    def _test(
        self,
        method: str,
        cause: str,
        score: FloatArray,
        cov: FloatArray,
        warnings: Sequence[str] = (),
    ) -> GroupTest:
        exits, variances = self.events @ ENDS[cause], np.diag(cov)
        kind = " or ".join(EXITS[cause])
        # A group with no loan at risk at any exit tells nothing, and takes no degree of freedom.
        telling = variances > _SINGULAR * variances.max()
        if not exits.any() or telling.sum() < 2:
            raise InputError(
                f"No loan has {kind} at an age at which two groups are at risk, so there is no "
                f"{method} test. Use more loans, or fewer groups."
            )
        errors = np.sqrt(variances[telling])
        values, vectors = np.linalg.eigh(cov[np.ix_(telling, telling)] / np.outer(errors, errors))
        ranked = values > _SINGULAR
        components = (score[telling] / errors) @ vectors[:, ranked]
        few = [name for name, count in zip(self.names, exits, strict=True) if count < _FEW_EXITS]
        if few and self.risk_sets.weights:
            warnings = [
                *warnings,
                f"Fewer than {_FEW_EXITS} loans have {kind} in {listing(few)}, so a weighted test "
                "may reject too often. Merge small groups.",
            ]
        statistic = float(np.sum(components**2 / values[ranked]))
        return GroupTest(method, cause, statistic, int(ranked.sum()), tuple(warnings))


@dataclass(frozen=True)
class _Subdistribution:
    """Counts as (groups, ages), with each group's survival after and before each age."""

    at_risk: FloatArray
    exits: FloatArray
    competing: FloatArray
    surviving: FloatArray
    arriving: FloatArray

    @property
    def cohort(self) -> FloatArray:
        """`n / S`: the loans that would be under observation if none had ended."""
        return _ratio(self.at_risk, self.arriving)

    @property
    def spared(self) -> FloatArray:
        """`1 - F` after each age."""
        return 1 - np.cumsum(_ratio(self.exits, self.cohort), axis=1)

    @property
    def risk_set(self) -> FloatArray:
        return self.cohort * _before(self.spared, first=1)

    @property
    def hazard(self) -> FloatArray:
        """The subdistribution hazard of all groups together, by age."""
        return _ratio(self.exits.sum(axis=0), self.risk_set.sum(axis=0))

    @property
    def score(self) -> FloatArray:
        return (self.exits - self.risk_set * self.hazard).sum(axis=1)

    def influence(self, ends: IntArray, on_hazard: FloatArray, on_log: FloatArray) -> FloatArray:
        """The scores' derivatives with respect to each count, as (scores, groups, ages, events).

        A row acts on its own age's exits and risk set, and through `S` and `F` on every later one.
        """
        contrasts = _contrasts(_ratio(self.risk_set, self.risk_set.sum(axis=0)))
        expected = _ratio(self.risk_set * self.hazard, self.at_risk)
        own_age = contrasts[..., None] * (ends - expected[..., None])
        later = _sum_after(contrasts * self.hazard * self.cohort)
        on_curves = self.arriving[..., None] * on_hazard - self.spared[..., None] * on_log
        return (own_age + later[..., None] * on_curves) * (self.at_risk > 0)[..., None]

    def covariance(self) -> FloatArray:
        """Gray's (1988) estimate under the hypothesis, with cmprsk's corrections for ties.

        It sums, over groups, ages and the two kinds of exit, the variance of a step in the group's
        incidence times the outer product of that step's effect on the scores.
        """
        cohort, d = self.cohort, self.exits.sum(axis=0)
        total = cohort.sum(axis=0)
        step = _ratio(d, total)  # of the incidence that the groups share
        spared = 1 - np.cumsum(step)
        direct = _contrasts(_ratio(cohort, total)) * cohort
        spared_before = _before(spared, first=1)
        later = _sum_after(direct * step / np.where(spared_before == 0, np.inf, spared_before))
        carried = later * _ratio(spared, self.surviving)

        own_ties = 1 - _ratio(d - 1, total * self.arriving - 1)
        other_ties = 1 - _ratio(self.competing - 1, self.at_risk - 1)
        exits = (
            (direct + later - carried, own_ties * _ratio(step, cohort)),
            (carried, other_ties * _ratio(self.competing, cohort**2)),
        )
        own, other = (np.tensordot(by * var, by, ([1, 2], [1, 2])) for by, var in exits)
        return own + other


def _survey(group: IntArray, rows: CountedRows) -> tuple[IntArray, int]:
    own, groups = group[rows.cell], group.max() + 1
    events = np.bincount(own * _EVENT_CODES + rows.event, minlength=groups * _EVENT_CODES)
    moves = (np.diff(own) != 0) & (np.diff(rows.loan) == 0)
    return events.reshape(groups, _EVENT_CODES), len(np.unique(rows.loan[1:][moves]))


def _outer_products(by_count: FloatArray, rows: CountedRows) -> FloatArray:
    places = rows.loan, rows.cell * _EVENT_CODES + rows.event
    shape = rows.loan.max(initial=0) + 1, len(by_count)
    by_loan = sparse.csr_array((rows.weight, places), shape=shape) @ by_count
    return by_loan.T @ by_loan


def _contrasts(share: FloatArray) -> FloatArray:
    """What an exit in group `g` adds to score `j`: `[j = g] - share[j]`, as (j, g, ages)."""
    return np.eye(len(share))[:, :, None] - share[:, None, :]


def _ratio(top: FloatArray, bottom: FloatArray) -> FloatArray:
    """Zero where `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.inf)


def _before(by_age: FloatArray, first: float) -> FloatArray:
    return np.insert(by_age[..., :-1], 0, first, axis=-1)


def _sum_after(by_age: FloatArray) -> FloatArray:
    return by_age.sum(axis=-1, keepdims=True) - np.cumsum(by_age, axis=-1)
