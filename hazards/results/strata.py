"""A stratified Cox model's strata: their names, and what each adds to the common baseline."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.data.ages import CAUSES
from hazards.errors import InputError, listing
from hazards.formulas.design import codes_and_values, level_text
from hazards.results.estimates import Estimates

STRATA = "strata_effects"
"""The key in a fit's `details`. A line's `log_ratio` holds from its age until the next line's."""
STRATA_COLUMNS = ["equation", "stratum", "from_age", "log_ratio", "events", "rows"]
_AGES = 2**15  # more than any panel has


def strata_of(fit: Estimates) -> list[str]:
    """The columns whose values, together, name a row's stratum."""
    return list(fit.options.get("strata") or ())


def strata_in(rows: pd.DataFrame, columns: Sequence[str]) -> tuple[IntArray, list[str | None]]:
    """A code for each row, and each code's stratum: None where a column is missing.

    >>> strata_in(pd.DataFrame({"a": ["CA", "TX", None], "b": 2006.0}), ["a", "b"])
    (array([0, 1, 2]), ['CA, 2006', 'TX, 2006', None])
    """
    codes, parts = np.zeros(len(rows), dtype=np.int64), [list[Any]()]
    for column in columns:
        own, values = codes_and_values(rows[column])
        texts = [None, *map(level_text, values)]
        codes, pairs = pd.factorize(codes * len(texts) + own + 1)
        parts = [[*parts[pair // len(texts)], texts[pair % len(texts)]] for pair in pairs]
    return codes, [None if None in own else _name(own) for own in parts]


def stratum_codes(rows: pd.DataFrame, columns: Sequence[str], names: Sequence[str]) -> IntArray:
    """Each row's place among `names`, or -1."""
    codes, own = strata_in(rows, columns)
    places: dict[str | None, int] = {name: place for place, name in enumerate(names)}
    return np.array([places.get(name, -1) for name in own], dtype=np.int64)[codes]


def stratum_effects(fit: Estimates, rows: pd.DataFrame) -> FloatArray:
    """By cause, the log of each row's baseline over the common one. An unseen stratum has 0."""
    table, effects = fit.details[STRATA], np.zeros((2, len(rows)))
    line_strata, names = pd.factorize(table["stratum"])
    stratum = stratum_codes(rows, strata_of(fit), names.tolist())
    keys = stratum * _AGES + np.minimum(rows["age"].to_numpy(np.int64), _AGES - 1)
    line_keys = line_strata * _AGES + table["from_age"].to_numpy(np.int64)
    for cause in fit.causes:
        lines = np.flatnonzero(table["equation"] == cause)
        lines = lines[np.argsort(line_keys[lines])]
        # Ages before a stratum's first line take that line.
        first = np.searchsorted(line_keys[lines], stratum * _AGES)
        found = np.maximum(np.searchsorted(line_keys[lines], keys, side="right") - 1, first)
        ratios = table["log_ratio"].to_numpy(float)[lines[found]]
        effects[CAUSES.index(cause)] = np.where(stratum >= 0, ratios, 0)
    return effects


def unseen_strata(fit: Estimates, rows: pd.DataFrame) -> dict[str, BoolArray]:
    """The rows whose stratum the fit never saw, if there are any, under the columns' names."""
    columns = strata_of(fit)
    stratum = stratum_codes(rows, columns, fit.details[STRATA]["stratum"].unique().tolist())
    unseen = (stratum < 0) & rows[columns].notna().all(axis=1).to_numpy()
    return {" and ".join(columns): unseen} if unseen.any() else {}


def check_one_baseline(strata: Sequence[str]) -> None:
    """Refuse a model with these strata for a projection or a back-test."""
    if strata:
        raise InputError(
            f"The model has a baseline for each stratum of {listing(strata)}, known only at the "
            "ages that the stratum has reached. Projections and back-tests need one baseline: "
            'use estimator = "mle" with absorb, or make the strata a term.'
        )


def _name(texts: Sequence[str]) -> str:
    """Commas part the columns' values, so those within a value are doubled."""
    return texts[0] if len(texts) == 1 else ", ".join(text.replace(",", ",,") for text in texts)
