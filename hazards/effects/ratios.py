"""A variable's hazard ratio along its range, with the other variables held typical."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hazards.data.partitions import PartitionedPanel
from hazards.effects.variables import OwnRows, Variable
from hazards.errors import InputError, suggestion
from hazards.formulas.design import level_text
from hazards.formulas.parsing import columns_of, terms_of
from hazards.results.estimates import ZERO_HAZARD, Estimates
from hazards.results.prediction import term_rows

_POINTS = 101
_TAIL = 0.01
_BY_SHARES = (0.1, 0.5, 0.9)
_MOST_CURVES = 12
_Z_95 = float(special.ndtri(0.975))


def equations_with(fit: Estimates, variable: str, by: str | None = None) -> list[str]:
    """The causes with a term that reads the variable, and `by` too if that is given."""
    wanted = {variable} if by is None else {variable, by}
    return [
        cause
        for cause in fit.causes
        if cause in fit.designs  # a multistate model's go by move
        and any(
            wanted <= {name for factor in term.factors for name in columns_of(factor)}
            for term in terms_of(fit.designs[cause].formula)
        )
    ]


def hazard_ratios(
    fit: Estimates,
    panel: pd.DataFrame | PartitionedPanel,
    variable: str,
    equation: str | None = None,
    by: str | None = None,
) -> pd.DataFrame:
    """Columns `equation`, `curve`, `value`, `reference`, `ratio`, `lower` and `upper`.

    A category's values are text. The ratio of a level with no event is missing.
    """
    own = OwnRows.of(fit, panel)
    causes = _checked_equations(fit, variable, equation, by)
    variables = own.variables()
    main = variables[variable]
    values = main.values
    if not main.is_discrete:
        ends = main.quantile(_TAIL), main.quantile(1 - _TAIL)
        least, most = ends if ends[0] < ends[1] else (values[0], values[-1])
        values = np.union1d(np.linspace(least, most, _POINTS), main.typical).tolist()
    typical = {name: one.typical for name, one in variables.items()}
    curves = {"": typical}
    if by is not None:
        curves = {name: typical | {by: value} for name, value in _curves(variables[by]).items()}

    shown = level_text if main.is_discrete else float
    labels = {"value": list(map(shown, values)), "reference": shown(main.typical)}
    frames = [
        pd.DataFrame({"equation": cause, "curve": curve, **labels}).join(
            _ratios(fit, cause, held, variable, values)
        )
        for cause in causes
        for curve, held in curves.items()
    ]
    return pd.concat(frames, ignore_index=True)


def _checked_equations(
    fit: Estimates, variable: str, equation: str | None, by: str | None
) -> list[str]:
    if equation is not None and equation not in fit.causes:
        raise InputError(f"There is no equation {equation}. {suggestion(equation, fit.causes)}")
    if variable == "age" or variable in fit.absorbed:
        where = "baselines" if variable == "age" else "absorbed effects"
        raise InputError(f"The effect of {variable} lies in the {where}. Look at those.")
    offered = [cause for cause in fit.causes if equation in (None, cause)]
    place = f"The {equation} equation" if equation else "The model"
    if not set(offered) & set(equations_with(fit, variable)):
        known = (name for cause in offered for name in fit.designs[cause].columns)
        raise InputError(f"{place} has no variable {variable}. {suggestion(variable, known)}")
    causes = [cause for cause in equations_with(fit, variable, by) if cause in offered]
    if not causes or by == variable:
        raise InputError(
            f"{place} has no interaction of {variable} with {by}, so the curves would be alike. "
            "Leave by out."
        )
    return causes


def _curves(by: Variable) -> dict[str, Any]:
    """Each value of a category, and three quantiles of a number."""
    if not by.is_discrete:
        return {f"{value:.4g}": value for value in map(by.quantile, _BY_SHARES)}
    if len(by.values) > _MOST_CURVES:
        raise InputError(
            f"{by.name} has {len(by.values):,} values, and a plot takes {_MOST_CURVES} curves. "
            "Group them."
        )
    return {level_text(value): value for value in by.values}


def _ratios(
    fit: Estimates, cause: str, held: Mapping[str, Any], variable: str, values: list[Any]
) -> pd.DataFrame:
    """`exp(c'b)` and its limits `exp(c'b +- 1.96 sqrt(c'Vc))`, with `c` the change in the terms."""
    rows = pd.DataFrame({**held, variable: [held[variable], *values]})
    terms, places = fit.designs[cause].matrix(rows), term_rows(fit, cause)
    contrasts, parameters = terms[1:] - terms[0], fit.parameters.iloc[places]
    log_ratio = contrasts @ parameters["estimate"].to_numpy()
    log_ratio[contrasts[:, parameters["kind"] == ZERO_HAZARD].any(axis=1)] = np.nan
    gradients = np.zeros((len(contrasts), len(fit.parameters)))
    gradients[:, places] = contrasts
    margin = _Z_95 * np.sqrt(fit.variances(gradients)[0])
    no_error = [(cause, term) in fit.without_errors for term in fit.designs[cause].terms]
    margin[contrasts[:, no_error].any(axis=1)] = np.nan
    ends = {"ratio": log_ratio, "lower": log_ratio - margin, "upper": log_ratio + margin}
    return pd.DataFrame({name: np.exp(logs) for name, logs in ends.items()})
