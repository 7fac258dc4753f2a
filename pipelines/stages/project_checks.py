"""What can be said of a projection before its model is fitted. `hazards check` says it too."""

import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from hazards.errors import InputError, suggestion
from hazards.formulas.design import formula_columns
from hazards.market.whole import Market
from hazards.projection.paths import RATE, Paths
from hazards.projection.units import Extent
from pipelines.readers.scenarios import GROWTH
from pipelines.study.projections import PUBLISHED, Process, Projection
from pipelines.study.whole import Study

_FASTEST_GROWTH = 0.5  # a year, up or down
_PUBLISHED_COLUMNS = ("income_group", "income_ratio", "unemploy", "divorce")


def check_names(study: Study, name: str) -> None:
    """Refuse a projection's own name, or a model or projection that it names in vain."""
    specs, models = study.projections, [*study.model_labels, PUBLISHED]
    spec = specs[name]
    twins = sum(other.casefold() == name.casefold() for other in specs)
    if twins > 1 or not re.fullmatch(r"[^\W_][\w .+-]{0,99}", name):
        raise InputError("This names files. Give it a name of its own, of letters, digits and _.")
    if spec.model not in models:
        raise InputError(f"{spec.model} is no model. {suggestion(spec.model, models)}")
    if spec.model in study.model_labels and spec.model not in study.hazard_models:
        raise InputError(
            "Its model has no baseline hazards of prepayment and default, so it cannot be "
            "projected. Name a hazard model, such as one with estimator spe or mle."
        )
    if spec.compare is not None and spec.compare not in specs:
        raise InputError(f"compare names no projection. {suggestion(spec.compare, specs)}")


def check_case_keys(study: Study, spec: Projection, columns: Collection[str]) -> None:
    """Refuse a key of `cases` that is not the market's or, for new loans, a covariate."""
    known = [RATE, *Process.model_fields, *study.market.series]
    if spec.loans == "new":
        model = study.hazard_models.get(spec.model)
        known += formula_columns(*model.formulas.values()) if model else _PUBLISHED_COLUMNS
        known += columns
    for key in spec.cases:
        if key not in known and spec.loans == "new":
            raise InputError(f"cases.{key} is no covariate. {suggestion(key, known)}")
        if key not in known:
            raise InputError(
                f"cases.{key}: active loans keep their own values, and cases vary only the "
                f"market. {suggestion(key, known)}"
            )


def unit_doubts(spec: Projection, filed: Mapping[str, Paths], market: Market) -> Iterator[str]:
    """A warning for each series whose cases or scenarios seem to be in other units than its own."""
    for name, series in {RATE: market.rate, **market.series}.items():
        history = Extent.of(series.values)
        stated = np.ravel(spec.cases.get(name, ()))
        numbers = stated.size and stated.dtype.kind == "f"
        if numbers and (doubt := history.doubt(f"cases.{name}", stated)):
            yield doubt
        doubts = (
            history.doubt(f"{name} in {_place(spec, scenario)}", paths.series[name])
            for scenario, paths in filed.items()
            if name in paths.series
        )
        if doubt := next(filter(None, doubts), None):
            yield doubt
    for scenario, paths in filed.items():
        if (fastest := np.abs(np.expm1(4 * paths.growth)).max()) >= _FASTEST_GROWTH:
            yield (
                f"{GROWTH} in {_place(spec, scenario)} moves prices by {fastest:.0%} a year. It is "
                "an annual decimal: write 0.005 for half a percent."
            )
            break
    unemployment = market.series.get("unemploy")
    if spec.model == PUBLISHED and unemployment and np.nanmax(unemployment.values) < 1:
        yield "The published model takes unemploy in percent, and the study's is always below 1."


def _place(spec: Projection, scenario: str) -> str:
    assert spec.scenarios is not None
    return spec.scenarios.path.name + (f" (scenario {scenario})" if scenario else "")
