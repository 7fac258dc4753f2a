"""The `[projections.NAME]` sections of a study."""

from pipelines.study.section import Section


class Projection(Section):
    model: str
