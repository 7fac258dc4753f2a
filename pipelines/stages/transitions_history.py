"""A monthly history table, dealt out to the loans' partitions and checked against the loans."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hazards.errors import InputError
from hazards.market.monthly import month_label
from hazards.quarters import month_of
from hazards.status.transitions import UNKNOWN
from pipelines.readers.files import find_files
from pipelines.readers.history import DROP, HistoryFile
from pipelines.readers.values.cells import counted, quoted
from pipelines.running.listing import StoredFile
from pipelines.running.store import Output
from pipelines.stored.parquet import read_parquet, write_parquet
from pipelines.study.loans import History

RECORDS = "_records"
"""The folder with a folder of records for each partition of loans."""

_ROWS_HELD = 2_000_000


def deal_records(history: History, drop: bool, loans: Output, folder: Path) -> dict[str, Any]:
    """Write each record beside those of its partition. Only the loans' ids are held whole."""
    names = loans.summary["partitions"]
    ids = [read_parquet(loans.file(f"{name}.parquet"), ["loan_id"])["loan_id"] for name in names]
    starts, used = np.cumsum([0, *map(len, ids)]), pd.Index(pd.concat(ids))
    left_out = (read_parquet(f, ["loan_id"]) for f in loans.under("_left_out"))
    unused = pd.Index([one for frame in left_out for one in frame["loan_id"].dropna()]).unique()
    counts: Counter[str] = Counter()
    held: list[pd.DataFrame] = []
    written: Counter[int] = Counter()

    def flush() -> None:
        rows = pd.concat(held, ignore_index=True)
        held.clear()
        for number, own in rows.groupby(np.searchsorted(starts, rows["loan"], side="right") - 1):
            piece = folder / RECORDS / names[number] / f"{written[number]:05d}.parquet"
            written[number] += 1
            write_parquet(own.assign(loan=own["loan"] - starts[number]), piece)

    files = find_files(history.path, "loans.history")
    notes: list[str] = []
    warnings: list[str] = []
    for number, path in enumerate(files):
        file = HistoryFile(path, history, drop)
        for rows in file.records():
            texts, codes = rows["loan_id"].cat.categories, rows["loan_id"].array.codes
            loan = used.get_indexer(texts)[codes]
            strangers = (loan < 0) & (unused.get_indexer(texts)[codes] < 0)
            if strangers.any() and not drop:
                first = rows[strangers].iloc[0]
                cause = f"loan_id {quoted(first['loan_id'])} is not in the loan table"
                raise file.table.refusal(first["line"], cause, int(strangers.sum()), DROP)
            counts["strangers"] += int(strangers.sum())
            counts["unused"] += int(np.sum((loan < 0) & ~strangers))
            held.append(rows.drop(columns="loan_id").assign(loan=loan, file=number)[loan >= 0])
            if sum(map(len, held)) >= _ROWS_HELD:
                flush()
        counts["unreadable"] += file.dropped
        notes += dict.fromkeys([*file.table.notes, *file.notes])
        warnings += dict.fromkeys(file.table.warnings)
    if held:
        flush()
    return {
        "files": [f.name for f in files],
        "counts": counts,
        "notes": notes,
        "warnings": warnings,
    }


def table_records(
    pieces: list[StoredFile], loans: pd.DataFrame, files: list[str], drop: bool
) -> tuple[pd.DataFrame | None, Counter[str]]:
    """A partition's records by loan and month, with each payoff in its loan's end month."""
    counts: Counter[str] = Counter()
    if not pieces:
        return None, counts
    rows = pd.concat(map(read_parquet, pieces), ignore_index=True).sort_values(["loan", "month"])
    prepaid, end = (loans["status"] == "prepaid").to_numpy(), month_of(loans["end_date"])
    loan, month = rows["loan"].to_numpy(), rows["month"].to_numpy()
    again = np.append(False, (np.diff(loan) == 0) & (np.diff(month) == 0))
    faults = {
        "repeated": (again | np.append(again[1:], False), "has more than one record for"),
        "early": (month < month_of(loans["origination_date"])[loan], "is not yet made in"),
        "late": (prepaid[loan] & (month > end[loan]), "is prepaid before its record for"),
    }
    keep = np.ones(len(rows), dtype=bool)
    for name, (faulty, cause) in faults.items():
        if faulty.any() and not drop:
            row = int(np.argmax(faulty))
            raise InputError(
                f"{files[rows['file'].iloc[row]]}, line {rows['line'].iloc[row]}: loan "
                f"{quoted(loans['loan_id'].iloc[loan[row]])} {cause} {month_label(month[row])} "
                f"({counted(int(faulty.sum()), 'such row')}).\n{DROP}"
            )
        counts[name] = int(np.sum(faulty & keep))
        keep &= ~faulty
    paid = np.intersect1d(np.flatnonzero(prepaid), loan[keep])
    payoffs = pd.DataFrame({"loan": paid, "month": end[paid]})
    payoffs = payoffs.assign(delinquency=UNKNOWN, balance=0.0, prepaid=True)
    rows = rows[keep & ~(prepaid[loan] & (month == end[loan]))].assign(prepaid=False)
    return pd.concat([rows[payoffs.columns], payoffs]).sort_values(["loan", "month"]), counts
