"""The `[models.NAME]` sections of a study."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveInt, model_validator

from hazards.formulas.expressions import columns_in
from pipelines.study.formula import Formula
from pipelines.study.ordered_logit import OrderedLogit
from pipelines.study.section import Labelled
from pipelines.study.spread import Spread

Share = Annotated[float, Field(gt=0, lt=1)]
Quarter = Annotated[str, Field(pattern=r"^\d{4}Q[1-4]$")]
_LIKELIHOOD_KEYS = (
    *("absorb", "baseline", "cluster", "half_life", "half_life_for"),
    *("mass_points", "preset", "proportional_hazards", "weights"),
)
_PUBLISHED_ONLY = frozenset({"choose_cells", "regression", "replications"})
_CORRECTED_ONLY = frozenset({"bins", "cluster", "weights"})


class HazardModel(Labelled):
    """`holdout` is a share of the loans, or the first quarter that is held out."""

    prepay: Formula | None = None
    default: Formula | None = None
    holdout: Share | Quarter | None = None
    where: str | None = None

    @property
    def formulas(self) -> dict[str, str]:
        """The formula of each cause that is modelled."""
        both = {"prepay": self.prepay, "default": self.default}
        return {cause: formula for cause, formula in both.items() if formula is not None}

    @property
    def other_columns(self) -> dict[str, list[str]]:
        """The columns that `where`, `absorb` and `cluster` name, by key."""
        named = {"where": [] if self.where is None else columns_in(self.where)}
        for key in ("absorb", "cluster"):
            names = getattr(self, key, None) or ()
            named[key] = [names] if isinstance(names, str) else list(names)
        return named

    @model_validator(mode="after")
    def _has_a_formula(self) -> Self:
        if not self.formulas:
            raise ValueError("give a formula for prepay, for default, or for both")
        return self


class Spe(HazardModel):
    """The published SPE, or with `cells = "auto"` the corrected one."""

    estimator: Literal["spe"]
    prepay: Formula
    default: Formula
    covariance: Literal["clustered", "unadjusted", "bootstrap", "robust"] = "clustered"
    replications: int = Field(default=200, ge=2)
    regression: Literal["loans", "cell_means"] = "loans"
    cells: tuple[str, ...] | Literal["auto"] | None = None
    choose_cells: tuple[tuple[str, ...], ...] | None = Field(default=None, min_length=2)
    bins: int | None = Field(default=None, ge=4, le=1000)
    cluster: str | tuple[str, ...] | None = None
    weights: str | None = None

    @property
    def is_corrected(self) -> bool:
        return self.cells == "auto"

    @property
    def foreign_keys(self) -> frozenset[str]:
        """The keys that only the other SPE has."""
        return _PUBLISHED_ONLY if self.is_corrected else _CORRECTED_ONLY

    @property
    def uses_the_studys_sample(self) -> bool:
        own_rows = (self.cells, self.choose_cells, self.holdout, self.where) != (None,) * 4
        return not own_rows and self.regression == "loans" and self.covariance != "bootstrap"

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        foreign = sorted(self.foreign_keys & self.model_fields_set)
        if self.covariance == ("bootstrap" if self.is_corrected else "robust"):
            foreign.append(f'covariance = "{self.covariance}"')
        if foreign and self.is_corrected:
            raise ValueError(f'{foreign[0]} does not apply to cells = "auto". Remove it')
        if foreign:
            raise ValueError(
                f'{foreign[0]} needs cells = "auto". Remove it, or use that or estimator = "mle"'
            )
        if self.cells is not None and self.choose_cells:
            raise ValueError("give cells or choose_cells, not both")
        if "replications" in self.model_fields_set and self.covariance != "bootstrap":
            raise ValueError('replications needs covariance = "bootstrap"')
        return self


class Mle(HazardModel):
    estimator: Literal["mle"]
    covariance: Literal["unadjusted", "robust", "clustered"] | None = None
    cluster: str | tuple[str, ...] | None = None
    weights: str | None = None
    mass_points: int = Field(default=1, ge=1, le=10)
    restarts: PositiveInt = 4
    absorb: str | tuple[str, ...] = ()
    baseline: Formula | None = None
    proportional_hazards: bool = False
    half_life: float | None = Field(default=None, ge=1, allow_inf_nan=False)
    half_life_for: Literal["prepay", "default"] | None = None
    preset: Literal["forecast"] | None = None

    @model_validator(mode="after")
    def _has_a_formula(self) -> Self:
        if self.preset and self.formulas:
            raise ValueError(
                "a preset writes the formulas, so prepay and default cannot stand beside it. To "
                "edit them, copy those that it prints and remove preset"
            )
        if not self.preset and not self.formulas:
            raise ValueError(
                'give a formula for prepay, for default, or for both, or preset = "forecast"'
            )
        return self


class Cox(HazardModel):
    estimator: Literal["cox"]
    covariance: Literal["unadjusted"] = Field(default="unadjusted", exclude=True)
    max_rows: PositiveInt = 1_000_000


class Boosted(HazardModel):
    """Boosted trees on the formulas' terms or, without any, on the forecast columns."""

    estimator: Literal["boosted"]
    preset: Literal["forecast"] | None = None
    weights: str | None = None
    half_life: float | None = Field(default=None, ge=1, allow_inf_nan=False)
    trees: int = Field(default=150, ge=1, le=5_000)
    leaves: int = Field(default=31, ge=2, le=1_024)
    leaf_rows: PositiveInt | None = None
    learning_rate: float = Field(default=0.1, gt=0, le=1)
    monotone: bool = True

    @model_validator(mode="after")
    def _has_a_formula(self) -> Self:
        if self.preset and self.formulas:
            raise ValueError("give either a preset or formulas, not both")
        return self


class Multinomial(Labelled):
    estimator: Literal["multinomial"]
    formula: Formula
    covariance: Literal["unadjusted", "clustered"] = "unadjusted"
    where: str | None = None


def _keys_suit_estimator(section: Any) -> Any:
    """Name the estimator that can do what is asked of another."""
    estimator = section.get("estimator") if isinstance(section, dict) else None
    if estimator not in ("spe", "cox", "boosted", "ordered_logit", "multinomial", "spread"):
        return section
    own = {"spe": Spe.model_fields, "boosted": Boosted.model_fields}.get(estimator, {})
    for key in _LIKELIHOOD_KEYS:
        if key in section and key not in own:
            raise ValueError(f'{estimator} has no key {key}. Remove it, or use estimator = "mle"')
    lacking = {"prepay", "default"} - section.keys()
    is_misspelt = section.keys() - Spe.model_fields.keys()
    if estimator == "spe" and len(lacking) == 1 and not is_misspelt:
        raise ValueError(
            f'{min(lacking)} is missing. Add it, or use estimator = "mle" or "cox" for one cause'
        )
    return section


def is_published_spe(model: object) -> bool:
    return isinstance(model, Spe) and not model.is_corrected


AnyHazardModel = Spe | Mle | Cox | Boosted
Model = Annotated[
    AnyHazardModel | OrderedLogit | Multinomial | Spread,
    Field(discriminator="estimator"),
    BeforeValidator(_keys_suit_estimator),
]
