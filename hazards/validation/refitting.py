"""The arguments with which a fit is made again on other rows."""

from typing import Any

from hazards.errors import InputError
from hazards.estimators.spe.sampling import NOT_DRAWN
from hazards.fitting.fit import Fit
from hazards.results.prediction import has_types


def refit_options(fit: Fit, weights: str | None) -> dict[str, Any]:
    """The fit's own options or, if it was saved without any, those that it shows.

    `weights` is the column of a weighted fit that was saved without its name.
    """
    if fit.options:
        return dict(fit.options)
    formulas: dict[str, Any] = {cause: design.formula for cause, design in fit.designs.items()}
    if fit.estimator == "cox" and NOT_DRAWN not in fit.left_out:
        return formulas | {"max_rows": int(fit.statistics["rows"])}
    weighted = fit.statistics.get("weighted")
    if fit.estimator == "mle" and not has_types(fit) and (weights or not weighted):
        covariance, _, cluster = fit.covariance.partition(" by ")
        return formulas | {
            "covariance": covariance,
            "cluster": None if cluster in ("", "loan") else cluster,
            "weights": weights if weighted else None,
        }
    raise InputError(
        "This fit was saved by a release that did not keep its cells, seed or weights, so it "
        "cannot be fitted again as it was. Fit the model anew, and back-test that fit."
    )
