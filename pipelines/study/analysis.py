"""The sections of a study that say what to compute and show."""

from typing import Literal

from pydantic import Field, PositiveInt

from pipelines.study.section import Section


class Lattice(Section):
    mean: float = Field(gt=0, lt=1)
    reversion: float = Field(gt=0)
    volatility: float = Field(gt=0, lt=1)


class Group(Section):
    of: str
    breaks: tuple[float, ...] = Field(min_length=1)
    labels: tuple[str, ...] | None = None


class Cells(Section):
    by: tuple[str, ...]


class Sample(Section):
    size: PositiveInt | Literal["all"] = "all"


class Table(Section):
    models: tuple[str, ...] = Field(min_length=1)
    title: str | None = None
    statistic: Literal["t", "se"] = "t"
    digits: int = Field(default=3, ge=0, le=10)
    labels: dict[str, str] = Field(default_factory=dict)
