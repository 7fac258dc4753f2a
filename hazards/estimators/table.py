"""Every estimator by name. A new one is a module with a function that returns a `Fit`, and a line
here."""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

from hazards.errors import InputError, suggestion

if TYPE_CHECKING:  # a study file is checked without the numerical stack
    from hazards.fitting.fit import Fit


@dataclass(frozen=True)
class Estimator:
    """Where an estimator's function is, and what it is fitted on."""

    module: str
    function: str
    rows: Literal["panel", "transitions", "loans"]


ESTIMATORS = {
    "mle": Estimator("estimators.mle.fit", "fit_mle", "panel"),
    "cox": Estimator("estimators.cox", "fit_cox", "panel"),
    "spe": Estimator("estimators.spe.fit", "fit_spe", "panel"),
    "corrected_spe": Estimator("estimators.spe.fit", "fit_spe", "panel"),
    "boosted": Estimator("estimators.boosted", "fit_boosted", "panel"),
    "ordered_logit": Estimator("status.ordered", "fit_ordered_logit", "transitions"),
    "multinomial": Estimator("status.multinomial", "fit_multinomial", "transitions"),
    "spread": Estimator("spreads.fit", "fit_spread", "loans"),
}


def fit_model(estimator: str, rows: Any, /, **options: Any) -> "Fit":
    """Call the estimator of this name. Its module is imported only now."""
    if estimator not in ESTIMATORS:
        raise InputError(f"{estimator} is no estimator. {suggestion(estimator, ESTIMATORS)}")
    entry = ESTIMATORS[estimator]
    function = getattr(import_module(f"hazards.{entry.module}"), entry.function)
    return function(rows, **options)
