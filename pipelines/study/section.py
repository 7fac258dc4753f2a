"""What every section of a study file shares."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo


class Section(BaseModel):
    """A table of the study file. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Labelled(Section):
    """A model. Its label is for tables only, so changing it refits nothing."""

    label: str | None = Field(default=None, exclude=True)


def _beside_the_study(path: Path, info: ValidationInfo) -> Path:
    return (info.context or {}).get("folder", Path()) / path.expanduser()


StudyPath = Annotated[Path, AfterValidator(_beside_the_study)]
"""A file, folder or glob, relative to the study file."""
