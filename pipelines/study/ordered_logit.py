"""The study keys of `estimator = "ordered_logit"`."""

from typing import Literal

from pipelines.study.section import Labelled


class OrderedLogit(Labelled):
    estimator: Literal["ordered_logit"]
    formula: str
