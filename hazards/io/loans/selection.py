"""Which loans a study uses, for how long, and under which column names."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hazards.compute.arrays import BoolArray
from hazards.covariates.origination import LOSSES
from hazards.data.ages import LIFE_COLUMNS, STATUSES, RiskWindows
from hazards.data.exclusions import uneven_exclusion
from hazards.data.quarters import quarter_number, quarter_of
from hazards.data.rows import require_columns
from hazards.errors import InputError, listing
from hazards.formulas.conditions import rows_meeting
from hazards.formulas.expressions import columns_in
from hazards.io.files import Log
from hazards.io.options import Loans, NewLoans
from hazards.io.text import counted
from hazards.panel import tape
from hazards.panel.loan_table import panel_names

LINE = "_line"
"""The column that holds each loan's line in its input file."""
SECOND_COPY = "non-standard copy of a loan in the standard dataset"
"""The one reason for which an id may be both in use and left out."""
NO_STATUS = "unknown"
BY_WHERE = "excluded by loans.where"
_OUTCOME_COLUMNS = ("status", "end_date", *LOSSES)
_RARE = 0.02
"""Loans of unknown status matter when they exceed this share of those with the rarer exit."""


@dataclass(frozen=True)
class Selection:
    """One partition: the loans in use with their `LINE`, and the others' `loan_id` and `reason`.

    `summary` is plain data for `count_loans`.
    """

    loans: pa.Table
    left_out: pa.Table
    summary: dict[str, Any]


def count_loans(partitions: list[dict[str, Any]], spec: Loans, log: Log) -> int:
    """The number of loans in use, from the partitions' summaries. The others go in the log."""
    for partition in partitions:
        log.ledger.update(partition["left_out"])
        log.warnings += partition["warnings"]
    loans: int = sum(partition["loans"] for partition in partitions)
    if loans == 0:
        reasons = listing(f"{reason} ({n:,})" for reason, n in log.ledger.most_common())
        raise InputError(
            f"{spec.path}: no loan is left to use: {reasons or 'it has no rows'}. "
            "Check the file and the [loans] section."
        )
    if not isinstance(spec, NewLoans) and not spec.as_of:  # nothing is estimated from those
        outcomes = [partition["outcomes"] for partition in partitions]
        log.warnings += exclusion_warnings(outcomes, spec.where)
    return loans


def renamed_columns(loans: pa.Table) -> tuple[pa.Table, list[str]]:
    """Keep a loan column whose name the panel uses, such as `age`, as `loan_age`, and say so."""
    names = panel_names(loans.column_names)
    warnings = [
        f"The panel computes its own {old}, so the loans' column of that name is called {new}. "
        "Choose another name in loans.columns to silence this."
        for old, new in names.items()
    ]
    return loans.rename_columns(names), warnings


def censor_after(loans: pa.Table, last: int) -> tuple[pa.Table, BoolArray]:
    """The loans as they stood at the end of a quarter, and which had not been seen by then."""
    seen = pc.coalesce(loans["first_observed"], loans["origination_date"])
    outlives = pa.array(quarter_of(loans["end_date"]) > last)
    final_month = date(last // 4, last % 4 * 3 + 3, 1)
    changes: dict[str, Any] = {"end_date": final_month, "status": "censored"}
    for name, value in (changes | dict.fromkeys(LOSSES)).items():
        if name in loans.column_names:
            column = pc.if_else(outlives, pa.scalar(value).cast(loans[name].type), loans[name])
            loans = loans.set_column(loans.column_names.index(name), name, column)
    return loans, quarter_of(seen) > last


def loan_span(loans: pa.Table) -> tuple[int, int, int] | None:
    life = loans.select(["origination_date", "end_date", "first_observed", "term_months", "status"])
    return RiskWindows.of(life.to_pandas(date_as_object=False)).span()


def tape_frame(loans: pa.Table) -> pd.DataFrame:
    """The columns that a tape's checks and totals read."""
    wanted = {*LIFE_COLUMNS, "note_rate", "amount", tape.BALANCE, *tape.CODED}
    names = [name for name in loans.column_names if name in wanted]
    return loans.select(names).to_pandas(date_as_object=False, use_threads=False)


def select_loans(
    loans: pa.Table, spec: Loans, keeps_listed: bool = False
) -> tuple[pa.Table, pa.Table]:
    """The loans that the section's keys leave, and the others' ids, reasons and statuses."""
    reasons = np.full(len(loans), "", dtype=object)
    if spec.censor_at:
        loans, too_late = censor_after(loans, quarter_number(spec.censor_at))
        reasons[too_late] = "first observed too late for loans.censor_at"
    if spec.as_of and not keeps_listed:
        reasons = tape.reasons_to_list(tape_frame(loans), spec.as_of)
    if spec.where:
        reasons[~_satisfies(loans, spec.where)] = BY_WHERE
    keep = reasons == ""
    left_out = {
        "loan_id": loans["loan_id"].filter(~keep),
        "reason": pa.array(reasons[~keep], pa.string()),
        "status": loans["status"].filter(~keep),
    }
    return loans if keep.all() else loans.filter(keep), pa.table(left_out)


def count_statuses(loans: pa.Table) -> dict[str, int]:
    counts = pc.value_counts(loans["status"].fill_null(NO_STATUS)).to_pylist()
    return {count["values"]: count["counts"] for count in counts}


def outcome_counts(kept: pa.Table, invalid: pa.Table, deselected: pa.Table) -> dict[str, Any]:
    """A partition's loans by status, for `exclusion_warnings`. The last two have a `reason`."""
    by_where = deselected.filter(pc.equal(deselected["reason"], BY_WHERE))
    by_reason = {
        reason: count_statuses(invalid.filter(pc.equal(invalid["reason"], reason)))
        for reason in invalid["reason"].unique().to_pylist()
    }
    return {"kept": count_statuses(kept), "where": count_statuses(by_where), "invalid": by_reason}


def exclusion_warnings(partitions: list[dict[str, Any]], where: str | None) -> list[str]:
    """Warnings on the loans left out, if that depends on their outcomes.

    A `where` on what was known at origination is uneven by design, and biases nothing.
    """
    kept, deselected = Counter[str](), Counter[str]()
    invalid: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for counts in partitions:
        kept.update(counts["kept"])
        deselected.update(counts["where"])
        for reason, statuses in counts["invalid"].items():
            invalid[reason].update(statuses)
    valid, all_invalid = kept + deselected, sum(invalid.values(), Counter[str]())
    found = [_uneven(invalid[reason], valid, reason) for reason in sorted(invalid)]
    if not any(found):
        found = [_uneven(all_invalid, valid, listing(sorted(invalid)))]
    found.append(_of_unknown_status(all_invalid[NO_STATUS], valid))
    if where and deselected and (named := set(columns_in(where)) & set(_OUTCOME_COLUMNS)):
        found.append(
            f"loans.where names {listing(sorted(named))}, so the {deselected.total():,} loans that "
            "it leaves out are selected by outcome, and the estimates may be biased. Select on "
            "what was known at origination. To stop at a date, use loans.censor_at."
        )
    return [warning for warning in found if warning]


def _uneven(left_out: Counter[str], kept: Counter[str], reason: str) -> str | None:
    out, rest = ([counts[status] for status in STATUSES] for counts in (left_out, kept))
    return uneven_exclusion(out, rest, f"The {sum(out):,} loans left out ({reason})")


def _of_unknown_status(count: int, kept: Counter[str]) -> str | None:
    """No test can compare their outcomes, but a word that is not listed stands for one outcome."""
    if count <= _RARE * min(kept["prepaid"] or np.inf, kept["defaulted"] or np.inf, kept.total()):
        return None
    absent = [status for status in STATUSES if not kept[status]]
    none_left = f" No {' or '.join(absent)} one remains." if absent else ""
    return (
        f"Left out for a blank or unknown status: {counted(count, 'loan')}.{none_left} If they "
        "share an outcome, the rest are selected by outcome and the estimates are biased. Say "
        "what each status means in loans.statuses."
    )


def check_unique_ids(
    partitions: Sequence[Callable[[], pd.DataFrame]], rows: int, run: Callable[..., Iterable[Any]]
) -> None:
    """Refuse an id that occurs twice, in any files. Only the ids' hashes are held in memory.

    Each partition gives its `ids_of`, at most `rows` in all. `run` maps a function over them.
    """
    hashes = np.empty(rows, np.uint64)
    filled = 0
    for found in run(_id_hashes, partitions):
        hashes[filled : filled + len(found)] = found
        filled += len(found)
    hashes = hashes[:filled]
    hashes.sort()
    repeated = hashes[1:][hashes[1:] == hashes[:-1]]
    if len(repeated) == 0:
        return
    every = (read() for read in partitions)
    suspects = pd.concat(ids[np.isin(_hash(ids), repeated[:1000])] for ids in every)
    twice = suspects[suspects["loan_id"].duplicated(keep=False)]
    if len(twice):
        pair = twice[twice["loan_id"] == twice["loan_id"].iloc[0]].head(2)
        places = [
            source + ("" if pd.isna(line) else f", line {int(line)}")
            for source, line in zip(pair["source"], pair[LINE], strict=True)
        ]
        raise InputError(
            f"{places[1]}: duplicate loan_id {pair['loan_id'].iloc[0]}, also in {places[0]} "
            f"({len(repeated):,} such rows).\nGive each loan one row and an id of its own."
        )


def _satisfies(loans: pa.Table, where: str) -> np.ndarray:
    names = columns_in(where)
    own = [name for name in loans.column_names if name != LINE]
    require_columns(names, [*own, "vintage"], "loans.where")
    frame = loans.select([name for name in own if name in names or name == "origination_date"])
    rows = frame.to_pandas(date_as_object=False)
    rows["vintage"] = rows["origination_date"].dt.year
    return rows_meeting(where, rows, "loans.where")


def ids_of(loans: pd.DataFrame | None, left_out: pd.DataFrame | None, source: str) -> pd.DataFrame:
    """A partition's ids, in use or not, with their `LINE` and the name of their file."""
    frames = [] if loans is None else [loans[["loan_id", LINE]]]
    if left_out is not None:
        unused = left_out.loc[left_out["reason"] != SECOND_COPY, ["loan_id"]]
        frames.append(unused.assign(**{LINE: np.nan}))
    ids = pd.concat(frames) if frames else pd.DataFrame(columns=["loan_id", LINE])
    return ids[ids["loan_id"].fillna("") != ""].assign(source=source)


def _id_hashes(read: Callable[[], pd.DataFrame]) -> np.ndarray:
    return _hash(read())


def _hash(ids: pd.DataFrame) -> np.ndarray:
    return pd.util.hash_array(ids["loan_id"].to_numpy(dtype=object), categorize=False)
