"""The `[monthly.NAME]` sections of a study."""

from pipelines.study.section import Section


class Monthly(Section):
    of: str
