"""Boosted trees as LightGBM's model text, and the probabilities that they give."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from importlib import import_module
from typing import Any, Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.data.ages import CAUSES
from hazards.errors import InputError
from hazards.formulas.design import Design
from hazards.results.tree_text import essential_text

GAIN = "gain"
"""The key in a fit's `details` of each input's share of the gain."""
GAIN_COLUMNS = ["equation", "input", "share", "direction"]

_ROWS_AT_ONCE = 100_000
_LARGEST_INPUT = 1e38  # single precision holds little more
_WIDEST_LOG_ODDS = 15  # so that the two exits' probabilities leave room for survival


def load_lightgbm() -> Any:
    """The module, or a message on how to get it."""
    try:
        return import_module("lightgbm")
    except ImportError as error:
        raise InputError(
            'estimator = "boosted" needs LightGBM, the extra `boosted`: pip install lightgbm.'
        ) from error
    except OSError as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            'estimator = "boosted" needs LightGBM, which is installed but cannot be loaded '
            f"({cause}). It needs OpenMP: apt-get install libgomp1, "
            "or on a Mac brew install libomp."
        ) from error


@dataclass(frozen=True)
class Trees:
    """One cause's trees. Their inputs are age and then the terms of that cause's design."""

    text: str

    @classmethod
    def of(cls, booster: Any) -> Self:
        return cls(essential_text(booster.model_to_string(), booster.num_feature()))

    @property
    def checksum(self) -> str:
        return hashlib.sha256(self.text.encode(errors="replace")).hexdigest()

    def probability(self, design: Design, rows: pd.DataFrame) -> FloatArray:
        """The probability that the trees give each row. Rows must be acceptable to `design`."""
        booster, log_odds = _booster(self.text), np.empty(len(rows))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            inputs = input_matrix(design, rows.iloc[some])
            log_odds[some] = booster.predict(inputs, raw_score=True, num_threads=1)
        return 1 / (1 + np.exp(-np.clip(log_odds, -_WIDEST_LOG_ODDS, _WIDEST_LOG_ODDS)))


def input_terms(design: Design) -> list[str]:
    """The name of each of the trees' inputs. Age is the first, whether or not it is a term."""
    return ["age", *(term for term in design.terms if term != "age")]


def input_matrix(design: Design, rows: pd.DataFrame) -> np.ndarray:
    """The `input_terms` side by side, in single precision."""
    columns = dict(zip(design.terms, design.arrays(rows), strict=True))
    columns["age"] = rows["age"].to_numpy(dtype=float)
    terms = input_terms(design)
    matrix = np.empty((len(terms), len(rows)), dtype=np.float32)
    for place, term in enumerate(terms):
        matrix[place] = np.clip(columns[term], -_LARGEST_INPUT, _LARGEST_INPUT)
    return np.ascontiguousarray(matrix.T)


def exit_probabilities(
    trees: Mapping[str, Trees], designs: Mapping[str, Design], rows: pd.DataFrame
) -> FloatArray:
    """One row for each cause, which is 0 for a cause without trees.

    The prepayment trees give their probability among the loans that do not default in the period.
    """
    own = dict.fromkeys(CAUSES, np.zeros(len(rows)))
    own |= {cause: trees[cause].probability(designs[cause], rows) for cause in trees}
    return np.array([own["prepay"] * (1 - own["default"]), own["default"]])


@lru_cache(maxsize=4)
def _booster(text: str) -> Any:
    lightgbm = load_lightgbm()
    try:
        return lightgbm.Booster(model_str=text)
    except lightgbm.basic.LightGBMError as error:
        raise InputError(f"LightGBM cannot read this fit's trees ({error}). Fit again.") from error
