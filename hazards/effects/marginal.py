"""Average marginal effects on the probabilities of prepayment and default."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any
from warnings import warn

import numpy as np
import pandas as pd
from scipy import special

from hazards.compute.arrays import FloatArray
from hazards.compute.workers import one_blas_thread
from hazards.data.ages import CAUSES
from hazards.data.partitions import PartitionedPanel
from hazards.effects.variables import OwnRows, Variable, with_value
from hazards.errors import DataWarning, InputError, listing
from hazards.formulas.design import formula_columns, level_text
from hazards.formulas.expressions import factors
from hazards.formulas.factors import tree_of
from hazards.formulas.parsing import columns_of, factors_of
from hazards.results.absorbed import EFFECTS, absorbed_effects
from hazards.results.estimates import ZERO_HAZARD, Estimates
from hazards.results.prediction import age_effect_rows, has_types, term_rows

_ROWS_AT_ONCE = 65_536
_STEP = 1e-5  # of a value, for the derivative
_LEAST_SIZE = 1e-2  # of the range: a value nearer to zero takes the step of this one
_WIDEST_LOG_HAZARD = 300
_Z_95 = float(special.ndtri(0.975))
_JUMPING_SYNTAX = (ast.Compare, ast.FloorDiv, ast.Mod, ast.BoolOp, ast.Not)


@dataclass(frozen=True)
class _Change:
    """From the first of `values` to each of the others, or a derivative between the two."""

    name: str
    values: Sequence[Any]
    is_discrete: bool


def marginal_effects(fit: Estimates, panel: pd.DataFrame | PartitionedPanel) -> pd.DataFrame:
    """Each variable's average marginal effect on the probabilities of exit in one period.

    The average is over the rows that were fitted, with their weights. A variable acts through every
    term that it enters, in both hazards, and all other columns stay as they are. A number that is
    missing stays so. A variable that has no such effect is left out with a warning.

    Parameters
    ----------
    fit : Fit
        A fit of `fit_logit`, or of `fit_mle` without mass points.
    panel : DataFrame
        The panel that it was fitted on.

    Returns
    -------
    DataFrame
        A row for each `equation` and `variable`. A number's `estimate` is the derivative, as a
        probability per unit. That of a category or a 0/1 column is the change from `base` to
        `level`. `std_error`, `p_value` and the 95% interval from `lower` to `upper` are by the
        delta method.

    Examples
    --------
    >>> import hazards
    >>> panel = hazards.simulate(300).panel()
    >>> fit = hazards.fit_mle(panel, prepay="poption")
    >>> marginal_effects(fit, panel)[["equation", "variable", "estimate", "std_error"]].round(3)
      equation variable  estimate  std_error
    0   prepay  poption     0.082       0.01
    """
    effects, warnings = average_effects(fit, panel)
    for warning in warnings:
        warn(warning, DataWarning, stacklevel=2)
    return effects


@one_blas_thread
def average_effects(
    fit: Estimates, panel: pd.DataFrame | PartitionedPanel
) -> tuple[pd.DataFrame, list[str]]:
    """The result of `marginal_effects`, and its warnings."""
    own = OwnRows.of(fit, panel)
    if fit.estimator not in ("mle", "logit") or has_types(fit):
        raise InputError(
            'Marginal effects need estimator = "logit", or "mle" without borrower types. Use such '
            "a model, or plot this one's effects on the hazards."
        )
    changes, labels, warnings = [], [], []
    for name, variable in own.variables().items():
        if reason := _why_none(fit, variable):
            warnings.append(f"There is no marginal effect of {name}: {reason}.")
        elif variable.is_discrete:
            base, *levels = map(level_text, variable.values)
            changes.append(_Change(name, variable.values, is_discrete=True))
            labels += [(name, level, base) for level in levels]
        else:
            changes.append(_Change(name, [variable.values[0], variable.values[-1]], False))
            labels.append((name, "", ""))
    if not changes:
        raise InputError(" ".join(["The model has no variable with a marginal effect.", *warnings]))

    count, weight, sums = 0, 0.0, np.zeros(())
    for own_count, own_weight, own_sums in own.map(partial(_partition_sums, fit, changes)):
        count, weight, sums = count + own_count, weight + own_weight, sums + own_sums
    if count != fit.statistics["rows"]:
        warnings.append(
            f"The effects are averaged over {count:,} rows, but the model was fitted on "
            f"{fit.statistics['rows']:,}. This is not the panel that it was given."
        )
    frames = [_tidy(fit, cause, labels, sums[:, k] / weight) for k, cause in enumerate(fit.causes)]
    effects, empty = pd.concat(frames, ignore_index=True), _levels_without_events(fit)
    if (negative := effects.pop("negative")).any():
        named = listing(effects["variable"][negative].unique())
        warnings.append(
            f"The two-way variance of the effect of {named} is negative, so the larger one-way "
            "variance stands in. There may be too few clusters."
        )
    confined = np.tile([_is_confined(fit, *label) for label in labels], len(frames))
    if confined.any():
        effects.loc[confined, ["std_error", "p_value", "lower", "upper"]] = np.nan
        warnings.append(
            f"One cluster alone determines an effect of "
            f"{listing(effects['variable'][confined].unique())}, which so has no clustered error."
        )
    rests_on_none = [bool({(name, level), (name, base)} & empty) for name, level, base in labels]
    if any(rests_on_none):
        effects.loc[rests_on_none * len(frames), ["std_error", "p_value", "lower", "upper"]] = (
            np.nan
        )
        named = listing(f"{name} = {level}" for name, level in sorted(empty))
        warnings.append(f"A hazard is zero for {named}, so changes to or from there have no error.")
    return effects, warnings


def _levels_without_events(fit: Estimates) -> set[tuple[str, str]]:
    """The column and level of each hazard that is fixed at zero, and so has no variance."""
    terms = fit.parameters["term"][fit.parameters["kind"] == ZERO_HAZARD]
    return {
        (name, term.removeprefix(f"{factor.expr}[T.").removesuffix("]"))
        for design in fit.designs.values()
        for factor in factors_of(design.formula)
        for name in columns_of(factor)
        for term in terms
        if term.startswith(f"{factor.expr}[T.")
    }


def _is_confined(fit: Estimates, name: str, level: str, base: str) -> bool:
    """Whether this effect rests on a coefficient of the variable alone that has no error."""
    return any(
        formula_columns(expression) == [name] and own in (None, f"T.{level}", f"T.{base}")
        for _, term in fit.without_errors
        if len(factors(term)) == 1
        for expression, own in factors(term)
    )


def _why_none(fit: Estimates, variable: Variable) -> str:
    if variable.name == "age":
        return "it also acts through the baseline"
    if variable.name in fit.absorbed:
        return "its own effects are absorbed"
    if len(variable.values) == 1:
        return "it has one value"
    if not variable.is_discrete and (step := _step_in(fit, variable.name)):
        return f"{step} has no derivative. Make that a column of its own"
    return ""


def _step_in(fit: Estimates, name: str) -> str:
    """A factor that can jump as this number changes, if there is one."""
    for design in fit.designs.values():
        for factor in factors_of(design.formula):
            tree = tree_of(factor)
            if tree and name in columns_of(factor):
                steps = (node for node in ast.walk(tree) if _jumps(node))
                moved = (n for step in steps for n in ast.walk(step) if isinstance(n, ast.Name))
                if factor.expr in design.levels or any(node.id == name for node in moved):
                    return factor.expr
    return ""


def _jumps(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        is_step = any(k.arg == "degree" and ast.unparse(k.value) == "0" for k in node.keywords)
        return is_step or ast.unparse(node.func) == "equals"
    return isinstance(getattr(node, "op", node), _JUMPING_SYNTAX)


def _tidy(
    fit: Estimates, cause: str, labels: Sequence[tuple[str, str, str]], means: FloatArray
) -> pd.DataFrame:
    estimate, gradient = means[:, 0], means[:, 1:]
    variance, negative = fit.variances(gradient)
    table = pd.DataFrame(labels, columns=["variable", "level", "base"])
    table.insert(0, "equation", cause)
    table["estimate"] = estimate
    table["std_error"] = np.sqrt(variance)
    table["p_value"] = 2 * special.ndtr(-(table["estimate"] / table["std_error"]).abs())
    table["lower"] = table["estimate"] - _Z_95 * table["std_error"]
    table["upper"] = table["estimate"] + _Z_95 * table["std_error"]
    return table.assign(negative=negative)


def _partition_sums(
    fit: Estimates, changes: Sequence[_Change], rows: pd.DataFrame, weights: FloatArray
) -> tuple[int, float, FloatArray]:
    """The rows, their weight, and by effect and cause the sum of effects and its gradient."""
    sums = np.zeros(())
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        chunk = slice(start, start + _ROWS_AT_ONCE)
        fitted = _Fitted(fit, rows.iloc[chunk])
        sums = sums + np.concatenate([fitted.effects(one, weights[chunk]) for one in changes])
    return len(rows), float(weights.sum()), sums


class _Fitted:
    """Some rows' terms and log hazards, from which those with one column changed follow."""

    def __init__(self, fit: Estimates, rows: pd.DataFrame) -> None:
        self.fit, self.rows = fit, rows
        self.theta = fit.parameters["estimate"].to_numpy()
        age = rows["age"].to_numpy().astype(np.int64)
        self.designs = [fit.designs[cause] for cause in fit.causes]
        self.terms = [design.matrix(rows).T for design in self.designs]
        self.slopes = [term_rows(fit, cause) for cause in fit.causes]
        self.baselines = [age_effect_rows(fit, cause, age) for cause in fit.causes]
        self.log_hazards = self.theta[np.array(self.baselines)]
        for k, slopes in enumerate(self.slopes):
            self.log_hazards[k] += self.theta[slopes] @ self.terms[k]
        if fit.absorbed:
            causes = [CAUSES.index(cause) for cause in fit.causes]
            self.log_hazards += absorbed_effects(fit.details[EFFECTS], rows)[causes]

    def effects(self, change: _Change, weights: FloatArray) -> FloatArray:
        if change.is_discrete:
            sums = np.array([self._sums(change.name, value, weights) for value in change.values])
            return sums[1:] - sums[0]
        least, most = change.values
        x = self.rows[change.name].to_numpy(dtype=float)
        step = _STEP * np.maximum(np.abs(x), _LEAST_SIZE * (most - least))
        below, above = np.maximum(x - step, least), np.minimum(x + step, most)
        per_unit = np.where(np.isnan(x), 0, weights / (above - below))  # a gap stays a gap
        low, high = (self._sums(change.name, at, per_unit) for at in (below, above))
        return (high - low)[None]

    def _sums(self, name: str, value: Any, weights: FloatArray) -> FloatArray:
        """The weighted sum of probabilities at this value, then its gradient: (causes, 1 + P).

        With `t` the sum of the hazards `h`, a cause's probability is `h / t * (1 - exp(-t))`. In a
        logit they are odds, and it is `h / (1 + t)`.
        """
        rows, log_hazards = with_value(self.rows, name, value), self.log_hazards.copy()
        moved, shifts = [], []
        for k, design in enumerate(self.designs):
            places = [place for place, term in enumerate(design.terms) if name in term]
            named = [design.terms[place] for place in places]
            shift = self.terms[k][places]
            if places:
                shift = np.array(design.arrays(rows, named)) - shift
            moved.append(self.slopes[k][places])
            shifts.append(shift)
            log_hazards[k] += self.theta[moved[k]] @ shift

        # A cause's probability is its hazard times `ending`, a function of the total hazard.
        hazards = np.exp(np.clip(log_hazards, -_WIDEST_LOG_HAZARD, _WIDEST_LOG_HAZARD))
        total = hazards.sum(axis=0)
        if self.fit.estimator == "logit":
            ending = 1 / (1 + total)
            ending_slope = -(ending**2)
        else:
            ending = -np.expm1(-total) / total
            ending_slope = (np.exp(-total) - ending) / total
        probabilities = weights * hazards * ending
        gradient = np.zeros((len(hazards), len(self.theta)))
        for k, hazard in enumerate(hazards):
            by_log_hazard = weights * hazards * (hazard * ending_slope)
            by_log_hazard[k] += probabilities[k]
            gradient[:, self.slopes[k]] += by_log_hazard @ self.terms[k].T
            gradient[:, moved[k]] += by_log_hazard @ shifts[k].T
            gradient += [np.bincount(self.baselines[k], d, len(self.theta)) for d in by_log_hazard]
        return np.column_stack([probabilities.sum(axis=1), gradient])
