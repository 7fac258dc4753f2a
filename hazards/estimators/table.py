"""Every estimator by name.

A new one is a module with a function that returns a `Fit`, a class of its options, and a line here.
A study's `[models.NAME]`, the stages that it needs, and its back-tests follow from that line.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

from hazards.errors import InputError, suggestion
from hazards.estimators import options
from hazards.fitting.options import Options

if TYPE_CHECKING:  # a study file is checked without the numerical stack
    from hazards.fitting.fit import Fit


@dataclass(frozen=True)
class Estimator:
    """Where an estimator's function is, and the class that checks its arguments."""

    module: str
    function: str
    options: type[Options]

    @property
    def rows(self) -> str:
        """What it is fitted on."""
        return self.options.rows


ESTIMATORS = {
    "mle": Estimator("estimators.mle.fit", "fit_mle", options.MleOptions),
    "logit": Estimator("estimators.logit", "fit_logit", options.LogitOptions),
    "multistate": Estimator(
        "estimators.multistate.fit", "fit_multistate", options.MultistateOptions
    ),
    "cox": Estimator("estimators.cox", "fit_cox", options.CoxOptions),
    "fine_gray": Estimator("estimators.fine_gray", "fit_fine_gray", options.FineGrayOptions),
    "spe": Estimator("estimators.spe.fit", "fit_spe", options.SpeOptions),
    "boosted": Estimator("estimators.boosted", "fit_boosted", options.BoostedOptions),
    "ordered_logit": Estimator("status.ordered", "fit_ordered_logit", options.OrderedLogitOptions),
    "multinomial": Estimator("status.multinomial", "fit_multinomial", options.MultinomialOptions),
    "spread": Estimator("spreads.fit", "fit_spread", options.SpreadOptions),
}
_VARIANTS = {"corrected_spe": "spe"}  # what a fit calls itself, and the estimator that made it


def fit_model(estimator: str, rows: Any, /, **arguments: Any) -> "Fit":
    """Call the estimator of this name. Its module is imported only now."""
    entry = ESTIMATORS.get(_VARIANTS.get(estimator, estimator))
    if entry is None:
        raise InputError(f"{estimator} is no estimator. {suggestion(estimator, ESTIMATORS)}")
    function = getattr(import_module(f"hazards.{entry.module}"), entry.function)
    return function(rows, **arguments)
