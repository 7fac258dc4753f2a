"""The sections of a study that say what to compute and show."""

from typing import Literal, Self

from pydantic import Field, PositiveInt, model_validator

from pipelines.study.section import Section, StudyPath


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
    truth: StudyPath | None = None


class Backtest(Section):
    """`model` is fitted again on the quarters before `start`, and projected from there."""

    model: str
    start: str = Field(pattern=r"^\d{4}Q[1-4]$")
    quarters: PositiveInt | None = None


class Hypothesis(Section):
    """A Wald test of `terms`, or a likelihood-ratio test against the model `restricted`."""

    model: str
    terms: tuple[str, ...] = ()
    equation: Literal["prepay", "default"] | None = None
    restricted: str | None = None

    @model_validator(mode="after")
    def _one_method(self) -> Self:
        if bool(self.terms) == (self.restricted is not None):
            raise ValueError(
                "give either terms (a Wald test) or restricted (a likelihood-ratio test)"
            )
        if self.equation and not self.terms:
            raise ValueError("equation goes with terms: remove it from a likelihood-ratio test")
        return self
