"""Which models stand in which regression table."""

from pipelines.study.analysis import Table
from pipelines.study.whole import Study

_MODELS_PER_TABLE = 4


def table_layouts(study: Study) -> dict[str, Table]:
    """The study's tables or, if it sets none, its hazard models a few to a table, then others."""
    if study.tables:
        return study.tables
    hazards = list(study.hazard_models)
    sets = [hazards[k : k + _MODELS_PER_TABLE] for k in range(0, len(hazards), _MODELS_PER_TABLE)]
    sets += [[name] for name in study.models if name not in hazards]
    return {
        "estimates" + (f"_{number + 1}" if number else ""): Table(models=tuple(models))
        for number, models in enumerate(sets)
    }
