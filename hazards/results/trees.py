"""Boosted trees as LightGBM's model text, and the probabilities that they give.

Saved text is checked here, since LightGBM itself can crash or hang on a damaged one.
"""

import hashlib
import re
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

GAIN = "gain"
"""The key in a fit's `details` of each input's share of the gain."""
GAIN_COLUMNS = ["equation", "input", "share", "direction"]

_ROWS_AT_ONCE = 100_000
_LARGEST_INPUT = 1e38  # single precision holds little more
_WIDEST_LOG_ODDS = 15  # so that the two exits' probabilities leave room for survival
_NUMBER = r"-?\d{1,20}(?:\.\d{1,30})?(?:e[-+]\d{1,3})?"
_WHOLE = r"-?\d{1,10}"
_OF_SPLITS = ("split_feature", "split_gain", "threshold", "decision_type")
_CHILDREN = ("left_child", "right_child")
_OF_LEAVES = ("leaf_value", "leaf_weight", "leaf_count")
_OF_NODES = ("internal_value", "internal_weight", "internal_count")
_ARE_WHOLE = {"split_feature", "decision_type", *_CHILDREN, "leaf_count", "internal_count"}
_KEYS = (
    *("Tree", "num_leaves", "num_cat"),
    *(*_OF_SPLITS, *_CHILDREN, *_OF_LEAVES, *_OF_NODES),
    *("is_linear", "shrinkage"),
)
_NUMERIC_SPLITS = (0, 2)  # no categories, and no rule for missing values
_END = "\n\n\nend of trees\n"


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


def essential_text(whole: str, inputs: int) -> str:
    """The trees of LightGBM's own text. The rest names the machine's threads, among much else."""
    start, end = whole.index("\nTree=0\n") + 1, whole.index("\nend of trees")
    return _header(inputs) + whole[start:end].rstrip() + _END


def is_sound(text: str, inputs: int) -> bool:
    """Whether this is an `essential_text` in which every path of every tree ends in a leaf."""
    header = _header(inputs)
    if not text.startswith(header) or not text.endswith(_END):
        return False
    trees = text.removeprefix(header).removesuffix(_END).split("\n\n\n")
    return all(_is_tree(tree, inputs) for tree in trees)


def _header(inputs: int) -> str:
    lines = [
        *("tree", "version=v4", "num_class=1", "num_tree_per_iteration=1", "label_index=0"),
        f"max_feature_idx={inputs - 1}",
        "objective=binary sigmoid:1",
        "feature_names=" + " ".join(f"Column_{place}" for place in range(inputs)),
        "feature_infos=" + " ".join(["none"] * inputs),
    ]
    return "\n".join(lines) + "\n\n"


def _is_tree(text: str, inputs: int) -> bool:
    lines = [line.partition("=") for line in text.split("\n")]
    if [(key, mark) for key, mark, _ in lines] != [(key, "=") for key in _KEYS]:
        return False
    fields = {}
    for key, _, values in lines:
        one = _WHOLE if key in _ARE_WHOLE else _NUMBER
        if not re.fullmatch(f"(?:{one}(?: {one})*)?", values, re.ASCII):
            return False
        fields[key] = np.array(values.split(), dtype=float)
    stated = {key: values for key, _, values in lines}
    leaves = len(fields["leaf_value"])
    if (stated["num_leaves"], stated["num_cat"], stated["is_linear"]) != (str(leaves), "0", "0"):
        return False
    if not all(np.isfinite(values).all() for values in fields.values()):
        return False
    if any(len(fields[key]) != leaves - 1 for key in (*_OF_SPLITS, *_CHILDREN, *_OF_NODES)):
        return False
    if leaves > 1 and any(len(fields[key]) != leaves for key in _OF_LEAVES):
        return False
    # A child below zero is a leaf. Any other is a later split, so that no path goes in a circle.
    children = np.array([fields[key] for key in _CHILDREN])
    is_leaf = (children < 0) & (children >= -leaves)
    is_later = (children > np.arange(leaves - 1)) & (children < leaves - 1)
    return bool(
        len(fields["shrinkage"]) == 1
        and np.all(is_leaf | is_later)
        and np.isin(fields["split_feature"], np.arange(inputs)).all()
        and np.isin(fields["decision_type"], _NUMERIC_SPLITS).all()
    )
