"""The `[monthly.NAME]` sections of a study."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pipelines.study.section import Section


class Monthly(Section):
    """A covariate of the monthly transitions, made from a series. Every span is in months."""

    of: str
    transform: Literal["level", "log_change", "volatility"] = "level"
    minus: str | None = None
    months: int = Field(12, ge=1, le=600)
    window: Annotated[int, Field(ge=2, le=600)] | Literal["all"] = 24
    lag: int = Field(0, ge=0, le=600)
    scale: float = 1.0

    @model_validator(mode="after")
    def _keys_suit_the_transform(self) -> Self:
        unused = {"level": ("months", "window"), "log_change": ("window", "minus")}
        for key in unused.get(self.transform, ("minus",)):
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(
                    f'{key} has no meaning with transform = "{self.transform}". '
                    "Remove the key, or change the transform"
                )
        return self
