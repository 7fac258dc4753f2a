"""The likelihood's arguments, checked one by one and against each other."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import pandas as pd

from hazards.data.ages import CAUSES
from hazards.data.arguments import check_choice, check_names, check_whole, names_in
from hazards.data.partitions import unique
from hazards.errors import InputError, listing
from hazards.fitting.recency import check_half_life
from hazards.formulas.design import formula_columns

_MOST_TYPES = 50


@dataclass(frozen=True)
class Options:
    """See `fit_mle`."""

    covariance: str
    cluster: str | list[str] | None
    weights: str | None
    mass_points: int
    restarts: int
    seed: int
    absorb: list[str]
    baseline: str | None
    proportional_hazards: bool
    half_life: float | None = None
    half_life_for: str | None = None

    @classmethod
    def checked(
        cls,
        covariance: str | None,
        cluster: str | Sequence[str] | None,
        weights: str | None,
        mass_points: int,
        restarts: int,
        seed: int,
        absorb: str | Sequence[str] | None,
        baseline: str | None,
        proportional_hazards: bool,
        half_life: float | None = None,
        half_life_for: str | None = None,
    ) -> Self:
        check_names(covariance=covariance, weights=weights, baseline=baseline)
        check_half_life(half_life)
        if half_life_for is not None:
            check_choice("half_life_for", half_life_for, CAUSES)
        ways = _columns("cluster", cluster)
        options = cls(
            covariance=covariance
            or ("clustered" if ways or weights or half_life else "unadjusted"),
            cluster=ways if len(ways) > 1 else next(iter(ways), None),
            weights=weights,
            mass_points=mass_points,
            restarts=restarts,
            seed=seed,
            absorb=_columns("absorb", absorb),
            baseline=baseline,
            proportional_hazards=bool(proportional_hazards),
            half_life=half_life,
            half_life_for=half_life_for,
        )
        options._check_errors(ways)
        options._check_terms()
        options._check_types()
        return options

    @property
    def clusters(self) -> list[str]:
        """The columns to cluster by. With types a loan is one observation, even if robust."""
        if self.cluster:
            return names_in("cluster", self.cluster)
        is_by_loan = self.covariance == "robust" and self.mass_points > 1
        return ["loan_id"] if self.covariance == "clustered" or is_by_loan else []

    @property
    def columns(self) -> list[str]:
        """What a loan needs besides the formulas' columns."""
        named = [*filter(None, [self.weights]), *self.clusters, *self.absorb]
        named += ["quarter"] if self.half_life else []
        return [name for name in unique(named) if name != "loan_id"]

    def _check_errors(self, ways: Sequence[str]) -> None:
        check_choice("covariance", self.covariance, ("unadjusted", "robust", "clustered"))
        if ways and self.covariance != "clustered":
            raise InputError(
                f'cluster = "{listing(ways)}" needs covariance = "clustered". Change either.'
            )
        if len(ways) > 2:
            raise InputError(f"cluster names {len(ways)} columns. Name one, or two.")

    def _check_terms(self) -> None:
        if self.baseline is not None and set(formula_columns(self.baseline)) - {"age"}:
            raise InputError(
                f"The baseline `{self.baseline}` must be a formula in age alone, such as "
                '"log(age)" or "bs(age, df=5)".'
            )
        for name in {"loan_id", "event", "age"} & set(self.absorb):
            why = "it has its effects already" if name == "age" else "that would explain every exit"
            raise InputError(f"absorb cannot name {name}: {why}. Remove it.")

    def _check_types(self) -> None:
        check_whole("mass_points", self.mass_points, least=1)
        check_whole("restarts", self.restarts, least=1)
        if self.mass_points > _MOST_TYPES:
            raise InputError(
                f"mass_points is {self.mass_points}, and the limit is {_MOST_TYPES}. Lower it."
            )
        if self.mass_points == 1:
            return
        if self.seed is not None:
            check_whole("seed", self.seed, least=0)
        if self.absorb:
            raise InputError(
                "absorb cannot be combined with mass_points. Put the categories in the formulas."
            )
        if self.half_life:
            raise InputError(
                "half_life cannot be combined with mass_points, whose likelihood takes a loan's "
                "quarters together. Remove either."
            )
        if self.proportional_hazards:
            raise InputError("Test proportional_hazards in a model without mass_points.")


def _columns(argument: str, value: object) -> list[str]:
    if isinstance(value, pd.Series | pd.DataFrame):
        check_names(**{argument: value})
    return [] if value is None else unique(names_in(argument, value))
