"""A model's log hazards along paths, for a few loans at a time."""

from collections.abc import Collection

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray
from hazards.errors import InputError
from hazards.fitting.absorbed import EFFECTS, absorbed_effects
from hazards.fitting.prediction import age_effect_rows, term_rows
from hazards.fitting.results import Fit
from hazards.formulas.design import Design
from hazards.formulas.parsing import columns_of, is_column, terms_of
from hazards.panel.ages import CAUSES
from hazards.projection.covariates import PathCovariates
from hazards.projection.kernels import fill_log_hazards
from hazards.projection.scope import check_both_causes

NO_HAZARD_MODEL = (
    "Its model has no baseline hazards of prepayment and default, so it cannot be "
    "projected. Name a hazard model, such as one with estimator spe or mle."
)
_VALUES_AT_ONCE = 2_000_000


class Equation:
    """One cause's formula and absorbed effects. `prepare` some loans, then `fill` log hazards.

    A formula that is linear in the covariates that differ between paths is evaluated only where
    they are zero or one, which gives their slopes. Any other is evaluated on every path.
    """

    def __init__(self, fit: Fit, cause: str, covariates: PathCovariates) -> None:
        self.design, self.covariates = fit.designs[cause], covariates
        setting = covariates.setting
        columns = [*self.design.columns, *fit.absorbed]
        self.cause = CAUSES.index(cause)
        self.absorbed = None
        if fit.absorbed:
            self.absorbed = fit.details[EFFECTS][fit.details[EFFECTS]["equation"] == cause]
        self.moving = [c for c in setting.sources(columns) if c in covariates.moving]
        cut = [name for name, group in setting.groups.items() if group.of in self.moving]
        self.linear = not {*cut} & {*columns} and _is_linear(self.design, self.moving)
        self.slots = np.array([*map(covariates.slots.index, self.moving)], dtype=np.int64)
        self.terms = term_rows(fit, cause)
        self.ages = age_effect_rows(fit, cause, np.arange(setting.deviations.shape[1]))
        self.copies = len(self.moving) + 1 if self.linear else covariates.width

    @property
    def loans_at_once(self) -> int:
        values = self.copies * self.covariates.quarters * (len(self.terms) + 4)
        return max(_VALUES_AT_ONCE // values, 1)

    def prepare(self, loans: IntArray) -> None:
        covariates, live = self.covariates, self.covariates.live[loans]
        starts = np.cumsum(live) - live
        self._spans = {k: slice(s, s + n) for k, s, n in zip(loans, starts, live, strict=True)}
        owners, ahead = np.repeat(loans, live), np.arange(live.sum()) - np.repeat(starts, live) + 1
        if self.linear:
            values = np.tile(np.eye(self.copies)[1:], len(owners))
        else:
            blocks = (covariates.along_paths(k)[self.slots, : covariates.live[k]] for k in loans)
            values = np.hstack([block.reshape(len(self.slots), -1) for block in blocks])
        moving = dict.fromkeys(covariates.moving, np.zeros(len(owners) * self.copies))
        moving |= dict(zip(self.moving, values, strict=True))
        rows = covariates.frame(owners.repeat(self.copies), ahead.repeat(self.copies), moving)
        try:
            matrix = self.design.matrix(rows) if len(rows) else np.empty(0)
        except InputError as error:
            spline = "bs(" in self.design.formula and "extrapolation" not in self.design.formula
            raise InputError(
                f"A term cannot be computed along the paths. {error}"
                + (" A spline passes its bounds only with extrapolation='clip'." if spline else "")
            ) from error
        self._matrix = matrix.reshape(len(owners) * self.copies, len(self.terms))
        self._offsets = None
        if self.absorbed is not None:
            self._offsets = absorbed_effects(self.absorbed, rows)[self.cause]

    def fill(self, loan: int, estimates: FloatArray, along: FloatArray, out: FloatArray) -> None:
        """Set `out[quarter, path]` from one value of the parameters and the loan's covariates."""
        span, first = self._spans[loan], self.covariates.age[loan] + 1
        own = slice(span.start * self.copies, span.stop * self.copies)
        effects = (self._matrix[own] @ estimates[self.terms]).reshape(-1, self.copies)
        if self._offsets is not None:
            effects += self._offsets[own].reshape(-1, self.copies)
        baseline = estimates[self.ages[first : first + len(effects)]]
        if self.linear:
            fill_log_hazards(effects, baseline, self.slots, along, out)
        else:
            out[: len(effects)] = effects + baseline[:, None]


def check_hazard_model(fit: object) -> None:
    if not isinstance(fit, Fit) or not fit.causes:
        raise InputError(NO_HAZARD_MODEL)
    check_both_causes(fit.causes)


def _is_linear(design: Design, moving: Collection[str]) -> bool:
    """Whether each term holds at most one of these columns, and holds it untransformed."""
    for term in terms_of(design.formula):
        plain = [f.expr for f in term.factors if is_column(f)]
        transformed = {name for f in term.factors if not is_column(f) for name in columns_of(f)}
        if sum(name in moving for name in plain) > 1 or transformed & {*moving}:
            return False
    return True
