"""The section that lays out a regression table."""

from typing import Literal

from pydantic import Field, field_validator

from hazards.io.options import StudyPath
from hazards.market.options import Section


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
