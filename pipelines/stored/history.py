"""Where each partition's monthly records lie: with an agency's loans, or partitioned from a table.

A projection takes from them how each loan stands when the data end.
"""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from hazards.compute.arrays import IntArray
from hazards.covariates.payment_states import payment_histories
from hazards.data.quarters import month_of
from hazards.errors import InputError
from hazards.io.files import find_files
from hazards.io.loans.history import DROP, HistoryFile
from hazards.io.loans.selection import LINE, SECOND_COPY
from hazards.io.options import History, Loans
from hazards.io.text import counted, quoted
from hazards.panel.loan_table import FIXED
from hazards.panel.records import checked_records, omissions
from hazards.projection.book import REASON
from hazards.status.records import agency_standing, table_standing
from pipelines.running.build import Build
from pipelines.running.listing import StoredFile
from pipelines.running.store import Output
from pipelines.stored.loans import (
    HISTORY,
    OTHER_PRODUCTS,
    LoansSummary,
    data_end,
    is_sampled,
    loan_file,
    loan_files,
)
from pipelines.stored.parquet import read_parquet, write_parquet

_RECORDS = "_records"
"""The folder with a folder of records for each partition of loans."""

PAYMENT_HISTORIES = "_payment_histories"
"""The panel stage's folder with the payment states of each file of loans."""

_ROWS_HELD = 2_000_000
_STANDING, _DROPPED = "_standing", "_dropped"


@dataclass(frozen=True)
class _AgencyRecords:
    fixed: StoredFile | None
    others: StoredFile | None
    history: StoredFile

    def read(self) -> tuple[pd.DataFrame, pd.DataFrame | None, Counter[str]]:
        """A partition's loans of every product, and their records by loan and month."""
        frames = []
        if self.fixed:
            frames.append(read_parquet(self.fixed).assign(product=FIXED, margin=np.nan))
        if self.others:
            frames.append(read_parquet(self.others))
        loans = pd.concat(frames, ignore_index=True).drop(columns=LINE)
        with pq.ParquetFile(self.history, read_dictionary=["loan_id"]) as stored:
            table = stored.read(use_threads=False)
        records = table.to_pandas(date_as_object=False, use_threads=False)
        ids = records.pop("loan_id").array
        records["loan"] = pd.Index(loans["loan_id"]).get_indexer(ids.categories)[ids.codes]
        records["month"] = month_of(records["month"])
        return loans, records, Counter()


@dataclass(frozen=True)
class _TableRecords:
    loans: StoredFile
    pieces: list[StoredFile]
    history_files: list[str]
    drop: bool

    def read(self) -> tuple[pd.DataFrame, pd.DataFrame | None, Counter[str]]:
        loans = read_parquet(self.loans).drop(columns=LINE)
        return loans, *_table_records(self.pieces, loans, self.history_files, self.drop)


Records = _AgencyRecords | _TableRecords


def record_sources(build: Build, spec: Loans, counts: Counter[str]) -> dict[str, Records]:
    """Where each partition's loans and monthly records lie."""
    loans = build.upstream["loans"]
    if spec.format != "table":
        return {
            name: _AgencyRecords(
                loan_file(loans, f"{name}.parquet"),
                loan_file(loans, f"{OTHER_PRODUCTS}/{name}.parquet"),
                loans.file(f"{HISTORY}/{name}.parquet"),
            )
            for name in LoansSummary.of(loans).history
        }
    if spec.history is None:
        raise InputError(
            "Transitions need each loan's monthly payment status. Set loans.history to a table of "
            "loan_id, month and delinquency, or use Freddie Mac's or Fannie Mae's files."
        )
    drop = spec.invalid == "drop"
    stored = build.make("history", _partition_records, spec.history, drop, loans)
    counts.update(stored.summary["counts"])
    build.notes += stored.summary["notes"]
    build.warnings += stored.summary["warnings"]
    return {
        name: _TableRecords(
            file,
            stored.under(f"{_RECORDS}/{name}"),
            stored.summary["files"],
            drop,
        )
        for name, file in zip(LoansSummary.of(loans).partitions, loan_files(loans), strict=True)
    }


class _LoanIds:
    """The ids in some files, as sorted bytes: Python's strings would take six times the memory."""

    def __init__(self, files: list[StoredFile]) -> None:
        by_file = [_as_bytes(read_parquet(f, ["loan_id"])["loan_id"].dropna()) for f in files]
        self.starts = np.cumsum([0, *map(len, by_file)])
        self._sorted = np.concatenate(by_file)
        self._order = np.argsort(self._sorted, kind="stable")
        self._sorted.sort()

    def find(self, ids: pd.Index) -> IntArray:
        """Each id's first row in the files laid end to end, or -1."""
        wanted = _as_bytes(ids)
        at = np.searchsorted(self._sorted, wanted.astype(self._sorted.dtype))
        at = at.clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[at] == wanted, self._order[at], -1)


def _as_bytes(ids: pd.Index | pd.Series) -> np.ndarray:
    return np.array([text.encode() for text in ids.tolist()], dtype=bytes)


def _partition_records(history: History, drop: bool, loans: Output, folder: Path) -> dict[str, Any]:
    """Write each record beside those of its partition. Only the loans' ids are held whole."""
    names = LoansSummary.of(loans).partitions
    ids = _LoanIds([*(loans.file(f"{name}.parquet") for name in names), *loans.under("_left_out")])
    starts = ids.starts[: len(names) + 1]
    counts: Counter[str] = Counter()
    held: list[pd.DataFrame] = []
    written: Counter[int] = Counter()

    def flush() -> None:
        rows = pd.concat(held, ignore_index=True)
        held.clear()
        for number, own in rows.groupby(np.searchsorted(starts, rows["loan"], side="right") - 1):
            piece = folder / _RECORDS / names[number] / f"{written[number]:05d}.parquet"
            written[number] += 1
            write_parquet(own.assign(loan=own["loan"] - starts[number]), piece)

    files = find_files(history.path, "loans.history")
    notes: list[str] = []
    warnings: list[str] = []
    for number, path in enumerate(files):
        file = HistoryFile(path, history, drop)
        for rows in file.records():
            loan = ids.find(rows["loan_id"].cat.categories)[rows["loan_id"].array.codes]
            strangers, unused = loan < 0, loan >= starts[-1]
            if strangers.any() and not drop:
                first = rows[strangers].iloc[0]
                cause = f"loan_id {quoted(first['loan_id'])} is not in the loan table"
                raise file.table.refusal(first["line"], cause, int(strangers.sum()), DROP)
            counts["strangers"] += int(strangers.sum())
            counts["unused"] += int(unused.sum())
            rows = rows.drop(columns="loan_id").assign(loan=loan, file=number)
            held.append(rows[~strangers & ~unused])
            if sum(map(len, held)) >= _ROWS_HELD:
                flush()
        counts["unreadable"] += file.dropped
        notes += dict.fromkeys([*file.table.notes, *file.notes])
        warnings += dict.fromkeys([*file.table.warnings, *file.warnings])
    if held:
        flush()
    return {
        "files": [f.name for f in files],
        "counts": counts,
        "notes": notes,
        "warnings": warnings,
    }


def _table_records(
    pieces: list[StoredFile], loans: pd.DataFrame, files: list[str], drop: bool
) -> tuple[pd.DataFrame | None, Counter[str]]:
    """A partition's records by loan and month, with each payoff in its loan's end month."""
    if not pieces:
        return None, Counter()
    rows = pd.concat(map(read_parquet, pieces), ignore_index=True).sort_values(["loan", "month"])

    def refuse(row: int, cause: str, count: int) -> None:
        file, line, loan = (rows[name].iloc[row] for name in ("file", "line", "loan"))
        raise InputError(
            f"{files[file]}, line {line}: loan {quoted(loans['loan_id'].iloc[loan])} {cause} "
            f"({counted(count, 'such row')}).\n{DROP}"
        )

    return checked_records(rows, loans, None if drop else refuse)


@dataclass(frozen=True)
class Histories:
    """Files of the loans' payment states, each named and ordered as a file of loans.

    `counts` are for `describe_states`. If there are no files, `why_none` says so.
    """

    files: dict[str, StoredFile] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)
    why_none: str = (
        "It needs each loan's monthly payment status. Set loans.history to a table of loan_id, "
        "month and delinquency, or use Freddie Mac's or Fannie Mae's files."
    )


def store_histories(build: Build) -> Histories:
    """Keep the payment states of any monthly records. No fault in them stops the panel."""
    spec, loans = build.study.loans, build.upstream["loans"]
    assert spec is not None
    if spec.format == "table" and spec.history is None:
        return Histories()
    counts: Counter[str] = Counter()
    try:
        sources = record_sources(build, spec.model_copy(update={"invalid": "drop"}), counts)
    except InputError as error:
        why = f"loans.history cannot be read: {error}"
        build.warnings.append(f"The panel has no payment states, since {why}")
        return Histories(why_none=why)
    if is_sampled(loans):  # the other loans have records too
        del counts["strangers"]
    jobs = {f"states-{n}": (n, sources[n]) for n in LoansSummary.of(loans).partitions}
    parts = build.make_each(_write_histories, jobs)
    for part in parts:
        counts.update(part.summary)
    files = {file.path.name: file for part in parts for file in part.under(PAYMENT_HISTORIES)}
    return Histories(files, counts)


def _write_histories(name: str, source: Records, folder: Path) -> Counter[str]:
    """The result counts the faulty records, and the `omissions`."""
    loans, records, faults = source.read()
    histories = payment_histories(loans, records)
    if isinstance(source, _AgencyRecords):  # its other products come last
        histories = histories[loans["product"] == FIXED]
    write_parquet(histories.to_frame(), folder / PAYMENT_HISTORIES / f"{name}.parquet")
    return faults + omissions(records, len(histories))


@dataclass(frozen=True)
class Standing:
    """Files of the loans' `STANDING` columns by their partitions' names, and of `Book.dropped`."""

    files: dict[str, StoredFile] = field(default_factory=dict)
    dropped: list[StoredFile] = field(default_factory=list)
    censor_at: str | None = None
    default: str | None = None
    as_of: str | None = None


def store_standing(build: Build) -> Standing:
    """Keep what any monthly records say of each loan when the data end."""
    spec, loans = build.study.loans, build.upstream["loans"]
    assert spec is not None
    end, parts = data_end(loans), []
    if spec.format != "table":
        scanned: dict[str, list[StoredFile]] = {}
        for file in loans.under("_scanned"):
            if file.name.endswith("history.parquet"):
                scanned.setdefault(file.path.parent.name, []).append(file)
        arguments = {
            f"standing-{name}": (name, files, loans.find(f"_left_out/{name}.parquet"), end)
            for name, files in scanned.items()
        }
        parts = build.make_each(_write_agency_standing, arguments)
    elif spec.history:
        counts: Counter[str] = Counter()  # a faulty record stops no projection: it is counted
        sources = record_sources(build, spec.model_copy(update={"invalid": "drop"}), counts)
        parts = build.make_each(
            _write_table_standing, {f"standing-{n}": (n, one, end) for n, one in sources.items()}
        )
        faulty = counts["unreadable"] + counts["strangers"] + sum(part.summary for part in parts)
        if faulty:
            build.warnings.append(
                f"{faulty:,} records of loans.history are faulty, and are left out of the loans' "
                "arrears and balances. `hazards transitions` says why."
            )
    return Standing(
        {file.path.name: file for part in parts for file in part.under(_STANDING)},
        [*loans.under("_left_out_rows"), *(file for p in parts for file in p.under(_DROPPED))],
        spec.censor_at,
        None if spec.format == "table" else spec.default,
        spec.as_of,
    )


def _write_agency_standing(
    name: str, histories: list[StoredFile], left_out: StoredFile | None, end: int, folder: Path
) -> None:
    found = []
    for file in histories:
        with pq.ParquetFile(file, read_dictionary=["loan_id"]) as stored:
            records = stored.read(use_threads=False).to_pandas(date_as_object=False)
        records["month"] = month_of(records["month"])
        found.append(agency_standing(records, end))
    standing = pd.concat(found)
    write_parquet(standing, folder / _STANDING / f"{name}.parquet")
    if left_out:
        reasons = read_parquet(left_out, ["loan_id", "reason"]).rename(columns={"reason": REASON})
        dropped = standing.merge(reasons[reasons[REASON] != SECOND_COPY], on="loan_id")
        write_parquet(dropped.assign(end_date=pd.NaT), folder / _DROPPED / f"{name}.parquet")


def _write_table_standing(name: str, source: Records, end: int, folder: Path) -> int:
    """The result is the number of faulty records."""
    loans, records, faults = source.read()
    if records is not None:
        write_parquet(table_standing(records, loans, end), folder / _STANDING / f"{name}.parquet")
    return faults.total()
