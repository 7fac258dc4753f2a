"""What every section of a study file shares."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo


class Section(BaseModel):
    """A table of the study file. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Labelled(Section):
    """A model. Its label is for tables only, so changing it refits nothing."""

    label: str | None = Field(default=None, exclude=True)

    def without_label(self) -> Self:
        values = {key: value for key, value in self if key != "label"}
        return self.model_construct(self.model_fields_set - {"label"}, **values)


def _beside_the_study(path: Path, info: ValidationInfo) -> Path:
    return (info.context or {}).get("folder", Path()) / path.expanduser()


StudyPath = Annotated[Path, AfterValidator(_beside_the_study)]
"""A file, folder or glob, relative to the study file."""
