"""The sections of a study that say what to compute and show."""

import re
from typing import Literal, Self

from pydantic import Field, PositiveInt, field_validator, model_validator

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
    statistic: Literal["t", "se", "ci", "p"] = "t"
    digits: int = Field(default=3, ge=0, le=10)
    labels: dict[str, str] = Field(default_factory=dict)
    truth: StudyPath | None = None
    stars: bool | tuple[float, ...] = False
    hazard_ratios: bool = False
    keep: tuple[str, ...] | None = None
    drop: tuple[str, ...] = ()
    order: tuple[str, ...] = ()
    marginal_effects: bool = False
    effect_plots: tuple[str, ...] = ()

    @field_validator("keep", "drop", "order", "effect_plots", mode="before")
    @classmethod
    def _one_name_is_a_list(cls, names: object) -> object:
        return (names,) if isinstance(names, str) else names

    @property
    def reads_the_panel(self) -> bool:
        return self.marginal_effects or bool(self.effect_plots)


class Backtest(Section):
    """`model` is fitted again on the quarters before `start`, and projected from there.

    If either is a list, the back-test is a rolling one.
    """

    model: str | tuple[str, ...]
    start: str | tuple[str, ...]
    quarters: PositiveInt | None = None

    @property
    def models(self) -> tuple[str, ...]:
        return (self.model,) if isinstance(self.model, str) else self.model

    @property
    def starts(self) -> list[str]:
        return [self.start] if isinstance(self.start, str) else sorted(self.start)

    @property
    def is_rolling(self) -> bool:
        return isinstance(self.model, tuple) or isinstance(self.start, tuple)

    @model_validator(mode="after")
    def _lists_can_be_used(self) -> Self:
        for key, names in (("model", self.models), ("start", self.starts)):
            if not names or len(set(names)) < len(names):
                raise ValueError(f"{key} is empty or has a repeat: give at least one, each once")
        for start in self.starts:
            if not re.fullmatch(r"\d{4}Q[1-4]", start):
                raise ValueError(f'start is {start!r}: give a quarter, such as "2015Q1"')
        return self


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
