"""From loans' monthly records to one row per pair of consecutive months."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hazards.compute.arrays import IntArray
from hazards.covariates.origination import LOSSES
from hazards.data.groups import Grouping
from hazards.data.quarters import month_label, month_of
from hazards.errors import InputError, suggestion
from hazards.market.monthly import MonthlyCovariate
from hazards.panel.records import FORECLOSED
from hazards.status.states import DESTINATIONS, PREPAID, STATES

OWN_COLUMNS = ("month", "previous", "state", "loan_age_months", "vintage", "balance")
SKIPPED = {
    "gaps": "Gaps between a loan's months, which are no transition",
    "unknown": "Pairs of months with an unknown status, which are no transition",
}
NO_TRANSITIONS = (
    "No loan has two consecutive months of known status, so there are no transitions. "
    "Check that the history is monthly and has the loans' ids."
)
_OUTCOMES = ("end_date", "status", *LOSSES)


def states_of(delinquency: IntArray) -> IntArray:
    """The position in `STATES` of each number of missed payments, or -1 if it is unknown.

    >>> states_of(np.array([-1, 0, 1, 2, 3, 40, 1000])).tolist()
    [-1, 0, 1, 1, 2, 2, 3]
    """
    return (np.searchsorted([0, 1, 3, FORECLOSED], delinquency, side="right") - 1).astype(np.int8)


def loan_column_names(columns: list[str]) -> dict[str, str]:
    """What each loan column but the outcomes is called here: `state` is `loan_state`."""
    names = {name: name for name in columns if name not in _OUTCOMES}
    for name in OWN_COLUMNS:
        while name in names and names[name] in (*OWN_COLUMNS, *columns):
            names[name] = f"loan_{names[name]}"
    return names


def pair_months(
    loans: pd.DataFrame,
    records: pd.DataFrame,
    covariates: Mapping[str, MonthlyCovariate] | None = None,
    groups: Mapping[str, Grouping] | None = None,
) -> tuple[pd.DataFrame, Counter[str]]:
    """The transitions, and how many pairs of records were none: `gaps` and `unknown`.

    `records` has `loan` (a position in `loans`), `month` (a number), `delinquency`, `prepaid` and
    `balance`, in order of loan and month. Covariates are those of the later month.
    """
    loan, month = records["loan"].to_numpy(), records["month"].to_numpy()
    state = states_of(records["delinquency"].to_numpy())
    state[records["prepaid"].to_numpy()] = DESTINATIONS.index(PREPAID)
    paired, adjacent = loan[1:] == loan[:-1], np.diff(month) == 1
    known = (state[1:] >= 0) & (state[:-1] >= 0) & (state[:-1] < len(STATES))
    skipped = Counter(
        gaps=int(np.sum(paired & ~adjacent)), unknown=int(np.sum(paired & adjacent & ~known))
    )
    before = np.flatnonzero(paired & adjacent & known)
    if len(before) == 0:
        return pd.DataFrame(), skipped
    loan, month = loan[before], month[before + 1]
    made, first = month_of(loans["origination_date"])[loan], int(month.min())
    labels = [month_label(number) for number in range(first, int(month.max()) + 1)]
    columns: dict[str, Any] = {
        "loan_id": None,
        "month": pd.Categorical.from_codes(month - first, labels, ordered=True),
        "previous": pd.Categorical.from_codes(state[before], STATES, ordered=True),
        "state": pd.Categorical.from_codes(state[before + 1], DESTINATIONS, ordered=True),
        "loan_age_months": (month - made).astype(np.int16),
        "vintage": (made // 12).astype(np.int16),
        "balance": records["balance"].to_numpy()[before],
    }
    for theirs, ours in loan_column_names(list(loans.columns)).items():
        values = loans[theirs]
        is_text = values.dtype == object or ours == "loan_id"
        columns[ours] = (values.astype("category") if is_text else values).array[loan]
    columns["loan_id"] = columns["loan_id"].remove_unused_categories()
    for name, covariate in (covariates or {}).items():
        _check_free(name, columns)
        columns[name] = covariate.at(loans, loan, month, name)
    for name, grouping in (groups or {}).items():
        _check_free(name, columns)
        if grouping.of not in columns or not pd.api.types.is_numeric_dtype(columns[grouping.of]):
            raise InputError(
                f'groups.{name}.of = "{grouping.of}" names no numeric column of the transitions. '
                f"{suggestion(grouping.of, columns)}"
            )
        columns[name] = grouping.cut(columns[grouping.of])
    return pd.DataFrame(columns, copy=False), skipped


def _check_free(name: str, columns: Mapping[str, Any]) -> None:
    if name in columns:
        raise InputError(
            f"The transitions have a column {name} already. Rename the series, monthly covariate "
            "or group of that name."
        )
