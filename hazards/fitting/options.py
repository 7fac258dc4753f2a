"""What estimators' options are made of: checked kinds of value, and the keys that they share.

One class checks a function's arguments and a study's `[models.NAME]` alike. Nothing here imports
the numerical stack, since the command line reads a study before it needs that.
"""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from hazards.errors import InputError, listing
from hazards.formulas.expressions import columns_in
from hazards.settings import Choice, advised, explain, refusal

_ONE_NAME = (
    "Give one name, as text. To use values or several columns, first put them in one column."
)


def columns_read(formula: str) -> list[str]:
    """The columns of a formula, which is refused if it cannot be read."""
    from hazards.formulas.parsing import columns_of, factors_of  # formulaic is slow to load

    return list(dict.fromkeys(name for one in factors_of(formula) for name in columns_of(one)))


def as_list(value: Any) -> Any:
    """One name, or any collection, as a list. Anything else is left to be refused."""
    if isinstance(value, str):
        return [value]
    return list(value) if isinstance(value, Iterable) else value


def _readable(formula: str) -> str:
    columns_read(formula)
    return formula


def _as_columns(value: Any) -> Any:
    """A Series or a frame holds a column's values, which must not be taken for names."""
    if hasattr(value, "iloc"):
        raise refusal(value, _ONE_NAME)
    if value is None:
        return ()
    return value if isinstance(value, str) else as_list(value)


def _as_flag(value: Any) -> Any:
    return bool(value) if value is None or isinstance(value, Real) else value


def _as_table(value: Any) -> Any:
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise refusal(value, "Give a table or a dict, by name.")
    return dict(value)


Name = Annotated[str, advised(_ONE_NAME)]
Names = Annotated[
    tuple[str, ...], BeforeValidator(as_list), advised("Give a name, or a list of names, as text.")
]
Columns = Annotated[
    str | tuple[str, ...],
    advised("Give a name, or a list of names, as text."),
    BeforeValidator(_as_columns),
]
Formula = Annotated[
    str, advised('A formula is text, such as "poption + pneq".'), AfterValidator(_readable)
]
Count = Annotated[int, Field(ge=1), advised("Give a whole number, 1 or more.")]
Flag = Annotated[bool, BeforeValidator(_as_flag), advised("Give true or false.")]
HalfLife = Annotated[
    int | float, Field(ge=1, le=1e308), advised("Give a number of quarters, 1 or more.")
]
HoldoutRule = Annotated[
    Annotated[float, Field(gt=0, lt=1)] | Annotated[str, Field(pattern=r"^\d{4}Q[1-4]$")],
    advised(
        "Give a share of the loans between 0 and 1, or the first quarter to hold out, such as "
        '"2015Q1".'
    ),
]
ByName = BeforeValidator(_as_table)
"""Marks a table whose keys are the user's own names."""


class Options(BaseModel):
    """An estimator's options. `rows` says what it is fitted on, and so which stages it needs."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)
    rows: ClassVar[Literal["panel", "transitions", "loans"]]

    where: Annotated[str, advised('Give a condition as text, such as "ltv <= 0.95".')] | None = None
    """A condition that the rows must meet, such as `"state == 'CA' and vintage >= 2005"`. A row
    that lacks one of its columns is left out. A model's may not name the outcome."""

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """The options among a function's `locals()`, checked. A NumPy scalar is its number."""
        given = {
            key: value.item() if getattr(value, "ndim", None) == 0 else value
            for key, value in arguments.items()
            if key in cls.model_fields
        }
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            message = explain(error, cls)
        opens_with_a_key = message.startswith(tuple(cls.model_fields))
        raise InputError(message if opens_with_a_key else message[0].upper() + message[1:])

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of the estimator's function, as plain data."""
        return self.model_dump(mode="json")

    def changed(self, *keys: str) -> list[str]:
        """Those of these keys that are not at their defaults."""
        fields = type(self).model_fields
        return [key for key in keys if getattr(self, key) != fields[key].default]


class PanelOptions(Options):
    """A model that is fitted on the panel, of which a part may be held out."""

    rows = "panel"

    holdout: HoldoutRule | None = None
    """What to keep out of the fit, for validation: a share of the loans, drawn with the study's
    seed, or the first quarter of an out-of-time sample, such as `"2015Q1"`."""


class HazardOptions(PanelOptions):
    """A model of prepayment, of default, or of both, on the loan-quarters."""

    prepay: Formula | None = None
    """The formula for prepayment, such as `"poption + pneq"`. In a model of the two hazards, an
    exit with no formula counts as censoring."""
    default: Formula | None = None
    """The formula for default, such as `"pneq + ltv"`."""

    @property
    def formulas(self) -> dict[str, str]:
        """The formula of each cause that is modelled."""
        both = {"prepay": self.prepay, "default": self.default}
        return {cause: formula for cause, formula in both.items() if formula is not None}

    @property
    def columns(self) -> list[str]:
        """What a row needs besides the formulas' columns."""
        return []

    @property
    def other_columns(self) -> dict[str, list[str]]:
        """The columns that `where`, `absorb`, `strata` and `cluster` name, by key."""
        named = {"where": [] if self.where is None else columns_in(self.where)}
        keys = ("absorb", "strata", "cluster")
        return named | {key: distinct(getattr(self, key, None)) for key in keys}

    @property
    def recorded(self) -> dict[str, Any]:
        """The arguments as `Fit.options` keeps them, with what follows from the others."""
        return self.arguments

    @model_validator(mode="after")
    def _has_a_formula(self) -> Self:
        if not self.formulas:
            raise ValueError("give a formula for prepay, for default, or for both")
        return self


class WeightedOptions(HazardOptions):
    """A hazard model with sampling weights, and errors that may be clustered one way or two."""

    covariance: Annotated[Literal["unadjusted", "robust", "clustered"], Choice] | None = None
    """The standard errors: from the observed Hessian, robust by row, or clustered. Left out, they
    are clustered if there is a `cluster`, `weights` or `half_life`, and otherwise unadjusted."""
    cluster: Columns | None = None
    """The column to cluster by, or two columns for two-way clustering. Either may be `loan_id`.
    Left out, clustered errors are by loan, or in the published SPE by cell."""
    weights: Name | None = None
    """A column with each loan's sampling weight, such as 10 where one loan in ten was kept."""

    @property
    def errors(self) -> str:
        """The kind of covariance: as stated, or else clustered if there are clusters or weights."""
        is_implied = self.cluster or self.weights or getattr(self, "half_life", None)
        return self.covariance or ("clustered" if is_implied else "unadjusted")

    @property
    def clusters(self) -> list[str]:
        """The columns to cluster by."""
        return distinct(self.cluster) or (["loan_id"] if self.errors == "clustered" else [])

    @property
    def columns(self) -> list[str]:
        named = distinct([*distinct(self.weights), *self.clusters])
        return [name for name in named if name != "loan_id"]

    @property
    def recorded(self) -> dict[str, Any]:
        ways = distinct(self.cluster)
        settled = {
            "covariance": self.errors,
            "cluster": ways[0] if len(ways) == 1 else ways or None,
        }
        return {key: settled.get(key, value) for key, value in self.arguments.items()}

    @model_validator(mode="after")
    def _clusters_agree(self) -> Self:
        ways = distinct(self.cluster)
        if ways and self.errors != "clustered":
            raise ValueError(
                f'cluster = "{listing(ways)}" needs covariance = "clustered". Change either'
            )
        if len(ways) > 2:
            raise ValueError(f"cluster names {len(ways)} columns. Name one, or two")
        return self


class StatusOptions(Options):
    """A model of the monthly moves between payment states."""

    rows = "transitions"

    formula: Formula
    """The terms, from any columns of the monthly transitions but `state`, the outcome. A
    multinomial logit cannot name `previous` either."""


def distinct(names: str | Iterable[str] | None) -> list[str]:
    """None, one name or several, as a list without repeats.

    >>> distinct(None), distinct("msa"), distinct(["msa", "quarter", "msa"])
    ([], ['msa'], ['msa', 'quarter'])
    """
    return list(dict.fromkeys(as_list(names or ())))
