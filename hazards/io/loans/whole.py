"""Loan files read whole, for the library. The loans stage takes the same steps part by part."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from hazards.errors import InputError
from hazards.io.agency.recognising import Download, loan_tables, recognise
from hazards.io.files import Log, find_files
from hazards.io.loans.rows import read_batches, select_batch
from hazards.io.loans.selection import LINE, Selection, check_unique_ids, count_loans, ids_of
from hazards.io.loans.survey import plan_loans, survey_loans
from hazards.io.options import Loans
from hazards.panel.tape import added_totals


class _Scanned(NamedTuple):
    """A download's partitions, each as its loans, those left out, and any history."""

    download: Download
    summary: dict[str, Any]
    keys: np.ndarray
    partitions: list[tuple[pa.Table | None, pa.Table, pa.Table | None]]


def table_loans(spec: Loans, log: Log) -> pd.DataFrame:
    """The loans in use of one table or several."""
    files = loan_tables(spec.path)
    plans = plan_loans([survey_loans(file, spec) for file in files], spec)
    selections = []
    for file, plan in zip(files, plans, strict=True):
        log.notes += plan["notes"]
        log.warnings += plan["warnings"]
        batches = read_batches(file, plan, spec)
        selections += [
            (file.name, select_batch(batch, spec, keeps_listed=True)[0]) for batch in batches
        ]
    _account_for(selections, spec, log)
    loans = _as_frame([selection.loans for _, selection in selections])
    if spec.as_of:
        totals = added_totals(selection.summary["tape"] for _, selection in selections)
        loans.attrs = {"as_of": spec.as_of, "totals": totals}
    return loans


def agency_loans(
    spec: Loans, log: Log, *, all_products: bool, with_history: bool
) -> tuple[pd.DataFrame, list[pa.Table]]:
    """The loans in use of an agency's downloads and, if asked for, every product's records."""
    # Imported here, since it loads the compiler.
    from hazards.io.agency import downloads

    with TemporaryDirectory(prefix="hazards-") as scratch:
        paths = find_files(spec.path, "loans.path")
        files = [file for path in paths for file in recognise(path, copies=Path(scratch))]
        scans = [
            _scan(download, spec, with_history, Path(scratch))
            for download in downloads.paired_downloads(files, spec, log)
        ]
    summaries = [scan.summary for scan in scans]
    ends = downloads.last_months(summaries)
    downloads.report_scans(log, spec, [scan.download for scan in scans], summaries, ends)
    standard = [scan.keys for scan in scans if not scan.download.origination.non_standard]
    selections, tables, histories = list[tuple[str, Selection]](), [], []
    for scan, end in zip(scans, ends, strict=True):
        origination = scan.download.origination
        shared = downloads.shared_ids(scan.keys, standard) if origination.non_standard else None
        for scanned, invalid, history in scan.partitions:
            chosen = downloads.select_scanned(scanned, invalid, spec, end, shared)
            chosen = chosen.with_other_products() if all_products else chosen
            selections.append((str(origination.member), chosen))
            tables.append(chosen.loans)
            if scanned is not None and history is not None:
                records = np.repeat(chosen.followed, scanned["records"].to_numpy())
                histories.append(history.filter(records))
    downloads.refuse_if_too_new(spec, [chosen.summary for _, chosen in selections], max(ends))
    _account_for(selections, spec, log)
    return _as_frame(tables), histories


def _scan(download: Download, spec: Loans, with_history: bool, scratch: Path) -> _Scanned:
    from hazards.io.agency.downloads import without_records
    from hazards.io.agency.scanning import Scan

    scan = Scan(download.copying_to(scratch), spec)
    with TemporaryDirectory(dir=scratch) as folder:
        partitions = [
            (one.loans, one.left_out, one.history if with_history else None)
            for one in scan.partitions(Path(folder))
        ]
    if scan.refusal and spec.invalid == "stop":
        raise InputError(scan.refusal)
    partitions += [(None, left_out, None) for left_out in without_records(scan)]
    return _Scanned(download, scan.summary(), scan.keys, partitions)


def _account_for(selections: list[tuple[str, Selection]], spec: Loans, log: Log) -> None:
    """Refuse a repeated id, and log the loans that are left out. Each part has its file's name."""
    ids: list[Callable[[], pd.DataFrame]] = [partial(_ids, *part) for part in selections]
    check_unique_ids(ids, sum(len(one.loans) + len(one.left_out) for _, one in selections), map)
    count_loans([selection.summary for _, selection in selections], spec, log)


def _ids(source: str, selection: Selection) -> pd.DataFrame:
    loans = selection.loans.select(["loan_id", LINE]).to_pandas() if len(selection.loans) else None
    return ids_of(loans, selection.left_out.to_pandas(), source)


def _as_frame(tables: list[pa.Table]) -> pd.DataFrame:
    """Downloads of different years may have different columns."""
    loans = pa.concat_tables(
        [table for table in tables if len(table)], promote_options="permissive"
    )
    return loans.drop_columns(LINE).to_pandas(date_as_object=False)
