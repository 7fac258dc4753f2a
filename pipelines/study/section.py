"""What every section of a study file shares."""

from typing import Self

from pydantic import Field

from hazards.io.options import Section


class Labelled(Section):
    """A model. Its label is for tables only, so changing it refits nothing."""

    label: str | None = Field(default=None, exclude=True)

    def without_label(self) -> Self:
        values = {key: value for key, value in self if key != "label"}
        return self.model_construct(self.model_fields_set - {"label"}, **values)
