"""A model's log hazards along paths, for a few loans at a time."""

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.errors import InputError
from hazards.fitting.absorbed import EFFECTS, absorbed_effects
from hazards.fitting.prediction import age_effect_rows, term_rows
from hazards.fitting.results import Fit
from hazards.panel.ages import CAUSES
from hazards.projection.covariates import PathCovariates
from hazards.projection.ramp_sums import fill_log_hazards, lay_out
from hazards.projection.ramps import ramps_of
from hazards.projection.scope import check_both_causes

NO_HAZARD_MODEL = (
    "Its model has no baseline hazards of prepayment and default, so it cannot be "
    "projected. Name a hazard model, such as one with estimator spe or mle."
)
_VALUES_AT_ONCE = 2_000_000


class Equation:
    """One cause's formula and absorbed effects. `prepare` some loans, then `fill` log hazards.

    A formula of `ramps` in the covariates that differ between paths is evaluated at a probe or two
    for each loan and quarter, and a kernel does the rest. Any other is evaluated on every path.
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
        self.ramps = None if {*cut} & {*columns} else ramps_of(self.design, self.moving)
        self.terms = term_rows(fit, cause)
        self.ages = age_effect_rows(fit, cause, np.arange(setting.deviations.shape[1]))
        self.copies = len(self.ramps.probes) if self.ramps else covariates.width
        if self.ramps:
            self._products = lay_out(self.ramps.products, covariates.slots)

    @property
    def loans_at_once(self) -> int:
        values = self.copies * self.covariates.quarters * (len(self.terms) + 4)
        return max(_VALUES_AT_ONCE // values, 1)

    def prepare(self, loans: IntArray) -> None:
        covariates, live = self.covariates, self.covariates.live[loans]
        starts = np.cumsum(live) - live
        self._spans = {k: slice(s, s + n) for k, s, n in zip(loans, starts, live, strict=True)}
        owners, ahead = np.repeat(loans, live), np.arange(live.sum()) - np.repeat(starts, live) + 1
        if self.ramps:
            values = np.tile(self.ramps.probes.T, len(owners))
        else:
            slots = [covariates.slots.index(name) for name in self.moving]
            blocks = (covariates.along_paths(k)[slots, : covariates.live[k]] for k in loans)
            values = np.hstack([block.reshape(len(slots), -1) for block in blocks])
        moving = dict.fromkeys(covariates.moving, np.zeros(len(owners) * self.copies))
        moving |= dict(zip(self.moving, values, strict=True))
        rows = covariates.frame(owners.repeat(self.copies), ahead.repeat(self.copies), moving)
        columns = self._columns(rows)
        self._offsets = np.zeros((len(owners), 1))
        if self.absorbed is not None:
            offsets = absorbed_effects(self.absorbed, rows)[self.cause]
            self._offsets = offsets.reshape(len(owners), self.copies)
        self._values = np.empty((len(self.terms), len(owners) if self.ramps else len(rows)))
        for k, column in enumerate(columns):
            if self.ramps:
                probed = column[self.ramps.probe_of[k] :: self.copies]
                np.multiply(probed, 1 / self.ramps.sizes[k], out=self._values[k])
            else:
                self._values[k] = column

    def fill(self, loan: int, estimates: FloatArray, along: FloatArray, out: FloatArray) -> None:
        """Set `out[quarter, path]` from one value of the parameters and the loan's covariates."""
        span, first = self._spans[loan], self.covariates.age[loan] + 1
        coefficients, offsets = estimates[self.terms], self._offsets[span]
        baseline = estimates[self.ages[first : first + len(offsets)]]
        if self.ramps:
            baseline += offsets[:, 0]
            fill_log_hazards(
                self._values, span.start, coefficients, baseline, self._products, along, out
            )
        else:
            values = self._values[:, span.start * self.copies : span.stop * self.copies]
            effects = (coefficients @ values).reshape(-1, self.copies)
            out[: len(offsets)] = effects + offsets + baseline[:, None]

    def _columns(self, rows: pd.DataFrame) -> list[FloatArray]:
        try:
            return self.design.arrays(rows) if len(rows) else []
        except InputError as error:
            spline = "bs(" in self.design.formula and "extrapolation" not in self.design.formula
            raise InputError(
                f"A term cannot be computed along the paths. {error}"
                + (" A spline passes its bounds only with extrapolation='clip'." if spline else "")
            ) from error


def check_hazard_model(fit: object) -> None:
    if not isinstance(fit, Fit) or not fit.causes:
        raise InputError(NO_HAZARD_MODEL)
    check_both_causes(fit.causes)
