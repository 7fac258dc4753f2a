"""The section that lays out a regression table."""

from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from hazards.errors import InputError
from hazards.io.options import StudyPath
from hazards.reporting.options import TableOptions


class Table(TableOptions):
    """The options of `hazards.table`, with the models to show and their further exhibits."""

    models: tuple[str, ...] = Field(min_length=1)
    """The models' names, in the order of their columns."""
    truth: StudyPath | None = None
    """A file of known values, with the columns `equation`, `term` and `value`. They stand before
    the estimates."""
    marginal_effects: bool = False
    """Also write the models' average marginal effects on the probabilities of exit, as the table
    `NAME_marginal_effects`. It needs the logit, or the likelihood without mass points."""
    effect_plots: tuple[str, ...] = ()
    """Variables whose hazard ratio is drawn along their range, as in `["cltv", "poption by
    purpose"]`. `by` names a variable that the first interacts with."""

    @field_validator("effect_plots", mode="before")
    @classmethod
    def _one_name_is_a_list(cls, names: object) -> object:
        return (names,) if isinstance(names, str) else names

    @model_validator(mode="after")
    def _rows_have_a_value_a_model(self) -> Self:
        try:
            self.check_extra_rows(len(self.models))
        except InputError as error:
            raise ValueError(str(error)) from None
        return self

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of `hazards.table`, but for `truth`."""
        return {key: getattr(self, key) for key in TableOptions.model_fields}
