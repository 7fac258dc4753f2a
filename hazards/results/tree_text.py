"""Checking LightGBM's model text, since LightGBM itself can crash or hang on a damaged one."""

import re

import numpy as np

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
