"""Ordered groups cut from a numeric column."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hazards.errors import InputError


@dataclass(frozen=True)
class Grouping:
    """Groups of the column `of`. A value on a break falls in the lower group.

    >>> list(Grouping("ltv", (0.8, 0.9)).cut([0.8, 0.85, 0.95]))
    ['<=0.8', '0.8-0.9', '>0.9']
    """

    of: str
    breaks: tuple[float, ...]
    labels: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if not self.breaks or any(low >= high for low, high in pairwise(self.breaks)):
            raise InputError(f"The breaks of {self.of} must rise, and there must be at least one.")
        if self.labels is not None and not (
            len(self.labels) == len(set(self.labels)) == len(self.breaks) + 1
        ):
            raise InputError(f"Give {len(self.breaks) + 1} different labels for {self.of}.")

    @property
    def names(self) -> tuple[str, ...]:
        edges = [f"{edge:.12g}" for edge in self.breaks]
        dash = " to " if self.breaks[0] < 0 else "-"
        between = (f"{low}{dash}{high}" for low, high in pairwise(edges))
        return self.labels or (f"<={edges[0]}", *between, f">{edges[-1]}")

    def cut(self, values: ArrayLike) -> pd.Categorical:
        numbers = np.asarray(values, dtype=float)
        edges = np.array(self.breaks)
        codes = np.searchsorted(edges + 1e-12 * np.abs(edges), numbers)  # 0.1 + 0.2 is on 0.3
        codes[np.isnan(numbers)] = -1
        return pd.Categorical.from_codes(codes, list(self.names), ordered=True, validate=False)


def groupings(groups: Mapping[str, Any] | None) -> dict[str, Grouping]:
    """Each group from its `of`, `breaks` and any `labels`, as a study or a user gives them."""
    try:
        fields = {name: dict(group) for name, group in (groups or {}).items()}
        return {
            name: Grouping(**group | {"breaks": tuple(map(float, group["breaks"]))})
            for name, group in fields.items()
        }
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            'Give groups as in {"ltv_group": {"of": "ltv", "breaks": [0.8, 0.9]}}, with labels if '
            "you want your own."
        ) from None


def ltv_grouping(groups: Mapping[str, Grouping], unit: float = 1.0) -> Grouping:
    """The first of the groups that is cut from the LTV, or else cuts at 80% and 90% of `unit`."""
    own = (group for group in groups.values() if group.of == "ltv")
    return next(own, Grouping("ltv", (0.8 * unit, 0.9 * unit)))


LTV_GROUP = "ltv_group"
"""The name of the `ltv_grouping`'s column."""

INCOME_GROUPS = Grouping("income_ratio", (0.6, 1.0, 1.5), ("INCLL", "INCL", "INCH", "INCHH"))
"""Income over the area's median, cut as in Deng, Quigley and Van Order (1996)."""
