"""The `[models.NAME]` sections of a study: each estimator's own options, with a label."""

import operator
from functools import reduce
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, create_model

from hazards.estimators.options import MleOptions, SpeOptions
from hazards.estimators.table import ESTIMATORS
from hazards.fitting.options import HazardOptions, Options

_LIKELIHOOD_KEYS = sorted(
    MleOptions.model_fields.keys() - HazardOptions.model_fields.keys() - {"covariance"}
)


class Model(Options):
    """Any model. Its label is for tables only, so changing it refits nothing."""

    estimator: str
    label: str | None = Field(default=None, exclude=True)
    """The model's heading in tables. Left out, it is the model's name. Changing it refits
    nothing."""

    def without_label(self) -> Self:
        values = {key: value for key, value in self if key != "label"}
        return self.model_construct(self.model_fields_set - {"label"}, **values)


class AnyHazardModel(HazardOptions, Model):
    """Any model of prepayment and default, which is fitted on the panel."""


def is_published_spe(model: object) -> bool:
    return isinstance(model, SpeOptions) and not model.is_corrected


def _section(name: str, options: type[Options]) -> type[Model]:
    """The class of the models with `estimator = name`."""
    kind = AnyHazardModel if issubclass(options, HazardOptions) else Model
    tag: Any = Literal[name], Field(exclude=True)
    section: Any = create_model(
        f"{name}_section", __base__=(options, kind), __module__=__name__, estimator=tag
    )
    globals()[section.__name__] = section  # where pickle looks, to send a model to a cluster
    return section


def _keys_suit_estimator(section: Any) -> Any:
    """Name the estimator that can do what is asked of another."""
    estimator = section.get("estimator") if isinstance(section, dict) else None
    if not isinstance(estimator, str) or estimator not in SECTIONS:
        return section
    unknown = section.keys() - SECTIONS[estimator].model_fields.keys()
    for key in _LIKELIHOOD_KEYS:
        if key in unknown:
            raise ValueError(f'{estimator} has no key {key}. Remove it, or use estimator = "mle"')
    if "strata" in unknown:
        raise ValueError(f'{estimator} has no key strata. Remove it, or use estimator = "cox"')
    lacking = {"prepay", "default"} - section.keys()
    if estimator == "spe" and len(lacking) == 1 and not unknown:
        raise ValueError(
            f'{min(lacking)} is missing. Add it, or use estimator = "mle" or "cox" for one cause'
        )
    return section


SECTIONS = {name: _section(name, entry.options) for name, entry in ESTIMATORS.items()}
if TYPE_CHECKING:
    ModelSection = Model
else:
    ModelSection = Annotated[
        reduce(operator.or_, SECTIONS.values()),
        Field(discriminator="estimator"),
        BeforeValidator(_keys_suit_estimator),
    ]
