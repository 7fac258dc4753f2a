"""The active loans' results by loan, by group and by scenario. Each adds up to the book's."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.covariates.payment_states import STATE
from hazards.data.groups import LTV_GROUP, Grouping, ltv_grouping
from hazards.data.rows import require_columns
from hazards.errors import InputError
from hazards.formulas.design import codes_and_values, level_text
from hazards.projection.engine.flows import NINE_QUARTERS, RESULTS
from hazards.projection.engine.opening import OPENING, WEIGHT
from hazards.projection.options import WEIGHTED_MEAN
from hazards.projection.results.summary import MILLION

REPORTED = (
    "default_probability",
    "default_probability_12m",
    "prepay_probability",
    "expected_loss",
    "expected_loss_12m",
    "expected_life",
)
LOAN_COLUMNS = ("loan_id", "scenario", STATE, "balance", *REPORTED, "pd", "lgd", "ead", "weight")

TakeLoans = Callable[[pd.DataFrame], None]
"""Is given the results of one partition's loans in some cases."""
WHOLE_BOOK, ALL = "", "All"
"""The `by` and the `group` of the rows that sum every loan."""
UNRESOLVED = "in_default"
"""The `by` of the rows for the loans that have defaulted and still owe, which are not projected."""
SUMMED = (
    "prepay_probability",
    "default_probability",
    "expected_loss",
    "default_probability_9q",
    "expected_loss_9q",
)
"""These are weighted sums, so a probability's is an expected number of loans."""
MOST_GROUPS = 1_000
_MISSING = "(missing)"
_KEYS = ["case", "by", "group"]
_Split = tuple[IntArray, list[str], list[float]]
COLUMNS = (
    "prepay_probability",
    "default_probability",
    "expected_loss",
    "loss_per_million",
    "default_probability_9q",
    "expected_loss_9q",
    "loss_per_million_9q",
)


def loan_rows(
    loans: pd.DataFrame,
    cases: Sequence[Mapping[str, Any]],
    results: FloatArray,
    weighted: bool,
    by_state: bool = False,
) -> pd.DataFrame:
    """A row for each of the opening rows `loans` in each case. The weight multiplies nothing.

    `results` are by case and loan. A loan's rows stand together, whatever its partition.
    """
    labels = pd.DataFrame(cases)
    found = dict(zip(RESULTS, results.T.reshape(len(RESULTS), -1), strict=True))
    columns = {
        "loan_id": loans["loan_id"].infer_objects().to_numpy().repeat(len(cases)),
        **{name: np.tile(values.to_numpy(), len(loans)) for name, values in labels.items()},
        **({STATE: loans[STATE].astype(object).repeat(len(cases)).array} if by_state else {}),
        "balance": loans[OPENING].to_numpy(dtype=float).repeat(len(cases)),
        **{name: found[name] for name in REPORTED},
    }
    if weighted:
        columns["weight"] = loans[WEIGHT].to_numpy(dtype=float).repeat(len(cases))
    columns["pd"] = found["default_probability"]
    with np.errstate(invalid="ignore"):  # a loan that cannot default has neither
        columns["lgd"] = found["undiscounted_loss"] / found["defaulted_balance"]
        columns["ead"] = found["defaulted_balance"] / found["default_probability"]
    return pd.DataFrame(columns, copy=False)


def check_by(by: Iterable[str], columns: Collection[str]) -> None:
    """Refuse a name that is not among the panel's `columns`."""
    known = [name for name in columns if not name.startswith("_")]
    require_columns(by, [*known, LTV_GROUP], "by")


def group_sums(
    loans: pd.DataFrame, results: FloatArray, by: Sequence[str], groups: Mapping[str, Grouping]
) -> pd.DataFrame:
    """The sums over these opening rows. `results` are by case and loan.

    A group's `place` puts it in order: its value, or its position in a grouping.
    """
    weights = loans[WEIGHT].to_numpy(dtype=float)
    sizes = {"loans": weights, "balance": weights * loans[OPENING].to_numpy(dtype=float)}
    splits: dict[str, _Split] = {WHOLE_BOOK: (np.zeros(len(loans), dtype=np.int64), [ALL], [0.0])}
    for name in by:
        values = loans[name] if name in loans else pd.Series(ltv_grouping(groups).cut(loans["ltv"]))
        splits[name] = _split(name, values)
    terms = [
        sizes | {key: weights * own[:, RESULTS.index(key)] for key in SUMMED} for own in results
    ]
    columns = defaultdict[str, list[np.ndarray]](list)
    for name, (codes, labels, places) in splits.items():
        present = np.bincount(codes, minlength=len(labels)) > 0
        for case, own in enumerate(terms):
            keys: dict[str, Any] = {"case": case, "by": name, "group": labels, "place": places}
            sums = {key: np.bincount(codes, term, len(labels)) for key, term in own.items()}
            for key, values in (keys | sums).items():
                columns[key].append(np.broadcast_to(values, len(labels))[present])
    return pd.DataFrame({key: np.concatenate(parts) for key, parts in columns.items()})


def add_group_sums(parts: Sequence[pd.DataFrame], by: Sequence[str]) -> pd.DataFrame:
    """The sum of several `group_sums`, by case, then as in `by`, then in each column's order."""
    rules = {"place": "first", **dict.fromkeys(["loans", "balance", *SUMMED], "sum")}
    total = pd.concat(parts).groupby(_KEYS, as_index=False).agg(rules)
    for name, count in total[total["case"] == 0].groupby("by").size().items():
        _check_count(str(name), count)
    ranks = total["by"].map([WHOLE_BOOK, *by].index)
    order = np.lexsort((total["group"], total["place"], ranks, total["case"]))
    return total.iloc[order].reset_index(drop=True)


def with_unresolved(sums: pd.DataFrame, group: str, found: FloatArray) -> pd.DataFrame:
    """A further row in each case. `found` has those loans, their balance, and last their loss."""
    loans, balance, *_, loss = found
    values = {key: loans if "default" in key else loss for key in SUMMED}
    values |= {"prepay_probability": 0.0, "loans": loans, "balance": balance}
    own = pd.DataFrame({"case": sums["case"].unique(), "by": UNRESOLVED, "group": group, **values})
    return pd.concat([sums, own]).sort_values("case", kind="stable", ignore_index=True)


def _split(name: str, values: pd.Series) -> _Split:
    """Each loan's code, and each code's label and place. Missing values come last."""
    is_ordered = isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered
    codes, distinct = codes_and_values(values)
    _check_count(name, int(np.count_nonzero(np.bincount(codes[codes >= 0]))))
    if is_ordered:
        places = [float(place) for place in range(len(distinct))]
    else:
        numbers = pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce")
        places = numbers.astype(float).fillna(np.finfo(float).max).tolist()  # text follows numbers
    labels = [*map(level_text, distinct), _MISSING]
    return np.where(codes < 0, len(distinct), codes.astype(np.int64)), labels, [*places, np.inf]


def _check_count(name: str, count: int) -> None:
    if count > MOST_GROUPS:
        raise InputError(
            f"by names {name}, which has over {MOST_GROUPS:,} values, the limit. Cut it into "
            "groups, or use by_loan."
        )


def losses_by_group(
    labels: pd.DataFrame, sums: pd.DataFrame, weights: Mapping[str, float], quarters: int
) -> pd.DataFrame:
    """A row for each case and group. `labels` has each `case`, its `scenario` and its values.

    The weighted means of the scenarios follow, and have no `case`.
    """
    rows = labels.merge(sums, on="case").astype({"case": "Int64"})
    if weights:
        alike = [*labels.columns.drop(["case", "scenario"]), "by", "group"]
        weighted = rows.copy()
        weighted[list(SUMMED)] = rows[list(SUMMED)].mul(rows["scenario"].map(weights), axis=0)
        rules = {"loans": "first", "balance": "first", **dict.fromkeys(SUMMED, "sum")}
        means = weighted.groupby(alike, sort=False, as_index=False).agg(rules)
        rows = pd.concat([rows, means.assign(scenario=WEIGHTED_MEAN)], ignore_index=True)
    return _as_shares(rows, [*labels, "by", "group", "loans", "balance"], quarters)


def steps_by_driver(
    labels: pd.DataFrame, steps: pd.DataFrame, sums: pd.DataFrame, quarters: int
) -> pd.DataFrame:
    """A row for each case and driver: what the driver adds to the baseline's results."""
    sizes = sums.loc[sums["by"] == WHOLE_BOOK, ["case", "loans", "balance"]]
    rows = labels.merge(steps, on="case").merge(sizes, on="case")
    return _as_shares(rows, [*labels, "baseline_case", "driver"], quarters)


def _as_shares(rows: pd.DataFrame, keys: Sequence[str], quarters: int) -> pd.DataFrame:
    """Expected numbers of loans become probabilities, and losses are given per million too."""
    found = {}
    for name in SUMMED:
        is_unknown = name.endswith("_9q") and quarters < NINE_QUARTERS
        values = rows[name] * (np.nan if is_unknown else 1)
        if "probability" in name:
            found[name] = values / rows["loans"]
        else:
            per_million = name.replace("expected_loss", "loss_per_million")
            found[name], found[per_million] = values, values * MILLION / rows["balance"]
    return rows[list(keys)].assign(**{name: found[name] for name in COLUMNS})
