"""From the scans of agency downloads to the loans in use, and what there is to say of them."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hazards.compute.arrays import IntArray
from hazards.data.quarters import month_label, quarter_label, quarter_of
from hazards.errors import InputError, listing
from hazards.io.agency.fields import id_texts
from hazards.io.agency.layouts import report_agreement
from hazards.io.agency.recognising import AgencyFile, Download, pair_files
from hazards.io.agency.scanning import Scan
from hazards.io.files import Log
from hazards.io.loans.selection import (
    LINE,
    SECOND_COPY,
    Selection,
    censor_after,
    loan_span,
    outcome_counts,
    select_loans,
)
from hazards.io.options import Loans
from hazards.panel.loan_table import FIXED

_PRODUCTS = {
    "adjustable_rate": "adjustable-rate loan",
    "adjustable_interest_only": "adjustable-rate loan",
    "interest_only": "interest-only loan",
}
_IDS_AT_ONCE = 200_000

_DEFAULTS = {
    "180_days": "the earlier of 180 days late and a credit exit",
    "90_days": "the earlier of 90 days late and a credit exit",
    "exit": "a credit exit",
}


@dataclass(frozen=True)
class AgencySelection(Selection):
    """`loans` are the fixed-rate ones. `others` are left out of the panel, not of transitions.

    `followed` says which of the scanned loans are in either.
    """

    others: pa.Table
    followed: np.ndarray

    def with_other_products(self) -> Self:
        """The loans of every product, with their `product` and `margin`."""
        fixed = self.loans.append_column("product", pa.repeat(FIXED, len(self.loans)))
        loans = pa.concat_tables([fixed, self.others], promote_options="default")
        is_other = pc.is_in(self.left_out["reason"], pa.array(_PRODUCTS.values()))
        left_out = self.left_out.filter(pc.invert(is_other))
        counts = {"loans": len(loans), "left_out": Counter(left_out["reason"].to_pylist())}
        return replace(self, loans=loans, left_out=left_out, summary=self.summary | counts)


def paired_downloads(files: Sequence[AgencyFile], spec: Loans, log: Log) -> list[Download]:
    """The downloads among the files, with a word on how each file is read."""
    downloads = pair_files(files, spec)
    for file in files:
        (log.notes if file.layout else log.warnings).append(str(file))
    return downloads


def without_records(scan: Scan) -> Iterator[pa.Table]:
    """A finished scan's loans that have no monthly records, as left out."""
    for start in range(0, len(scan.without_records), _IDS_AT_ONCE):
        ids = id_texts(scan.without_records[start : start + _IDS_AT_ONCE])
        yield _left_out(ids, "no monthly records")


def last_months(scans: Sequence[dict[str, Any]]) -> list[int]:
    """The month in which each download's release ends, from the scans' summaries."""
    latest = max(scan["last_month"] for scan in scans)
    # A file whose loans have all ended does not show when its release was cut off.
    return [scan["last_month"] if scan["open"] else latest for scan in scans]


def shared_ids(keys: IntArray, standard: Iterable[IntArray]) -> pa.Array:
    """The ids of a non-standard download that the standard ones have too."""
    shared = [np.intersect1d(keys, other) for other in standard]
    return id_texts(np.concatenate([keys[:0], *shared]))


def select_scanned(
    scanned: pa.Table | None,
    invalid: pa.Table,
    spec: Loans,
    last_month: int,
    also_standard: pa.Array | None,
) -> AgencySelection:
    """A scanned partition's loans, followed to the last whole quarter up to `last_month`.

    `invalid` are those that the scan left out, and `also_standard` its download's `shared_ids`.
    """
    invalid, invalid_copies = _without_second_copies(invalid, also_standard)
    left_out = [invalid, invalid_copies]
    invalid = invalid.filter(invalid["status"].is_valid())  # those without records have none
    summary: dict[str, Any] = {"loans": 0, "span": None, "warnings": [], "first_origination": None}
    summary["outcomes"] = outcome_counts(invalid[:0], invalid, invalid[:0])
    fixed = others = pa.table({})
    followed = np.zeros(0, dtype=bool)
    if scanned is not None:
        last_quarter = (last_month + 1) // 3 - 1
        loans = scanned.rename_columns({"line": LINE}).drop_columns("records")
        loans, second_copies = _without_second_copies(loans, also_standard)
        loans, too_late = censor_after(loans, last_quarter)
        late = loans.filter(too_late)
        too_new = quarter_of(late["origination_date"]) > last_quarter
        loans, deselected = select_loans(loans.filter(~too_late) if len(late) else loans, spec)
        left_out += [
            second_copies,
            _left_out(late["loan_id"].filter(too_new), "originated after the last whole quarter"),
            _left_out(
                late["loan_id"].filter(~too_new), "first observed too late for a whole quarter"
            ),
            deselected,
        ]
        if len(wanted := loans if len(loans) else late):
            summary["first_origination"] = int(quarter_of(wanted["origination_date"]).min())
        followed = np.ones(len(scanned), dtype=bool)
        if len(loans) < len(scanned):
            followed = pc.is_in(scanned["loan_id"], loans["loan_id"].combine_chunks()).to_numpy()
        is_fixed = pc.equal(loans["product"], FIXED)
        fixed = loans.filter(is_fixed).drop_columns(["product", "margin"])
        others = loans.filter(pc.invert(is_fixed))
        for product, reason in _PRODUCTS.items():
            ids = others["loan_id"].filter(pc.equal(others["product"], product))
            left_out.append(_left_out(ids, reason))
        summary |= {
            "outcomes": outcome_counts(loans, invalid, deselected),
            "loans": len(fixed),
            "span": loan_span(fixed),
            "history": len(loans) > 0,
            "other_products": len(others),
        }
    unused = pa.concat_tables(left_out).drop_columns("status")
    summary["left_out"] = Counter(unused["reason"].to_pylist())
    return AgencySelection(fixed, unused, summary, others, followed)


def refuse_if_too_new(spec: Loans, partitions: list[dict[str, Any]], last_month: int) -> None:
    """Say so if no loan is at risk because the release ends too soon after they were made."""
    originations = [p["first_origination"] for p in partitions if p["first_origination"]]
    if not originations or any(partition["span"] for partition in partitions):
        return
    if min(originations) >= (last_month + 1) // 3 - 1:
        raise InputError(
            f"{spec.path}: the release ends in {month_label(last_month)}, before a whole quarter "
            f"has followed the loans' origination quarter, {quarter_label(min(originations))}, so "
            "no loan has a quarter at risk. Add older vintages, or use a later release."
        )


def report_scans(
    log: Log,
    spec: Loans,
    downloads: list[Download],
    scans: list[dict[str, Any]],
    ends: list[int],
) -> None:
    """Add notes and warnings from each download's scan summary and last month."""
    counts: Counter[str] = sum((Counter(scan["counts"]) for scan in scans), Counter())
    log.notes.append(
        f"{counts['records']:,} monthly records are read. Default is {_DEFAULTS[spec.default]}."
    )
    for end in sorted(set(ends)):
        if end % 3 != 2:
            log.notes.append(
                f"The records end in {month_label(end)}, within a quarter, so the loans are "
                f"followed to the end of {quarter_label(end // 3 - 1)}."
            )
    if len(set(ends)) > 1:
        log.warnings.append(
            f"The files end in different months ({listing(map(month_label, sorted(set(ends))))}). "
            "Each is followed to its own last whole quarter; loans.censor_at sets one for all."
        )
    log.warnings += [warning for scan in scans for warning in scan["warnings"]]
    findings = {
        "resold": "note sales (code 15) were under 90 days late, and are censored as "
        "re-performing: before April 2023 Freddie Mac gave both kinds of sale that code.",
        "gaps": "loans lack a month or more between their first and last records.",
        "redated": "loans have a first payment more than six months after the quarter in their "
        "id, as converted and modified loans do. They are dated in that quarter, and enter late.",
        "restated": "loans have terms that a later record corrects. The latest are used.",
        "classic_fico": "loans have no score in field 24, the primary borrower's, so their fico "
        "is field 111, the lowest of all their borrowers'.",
        "no_proceeds": "disposals have costs and no proceeds, which count as 0 in their loss.",
        "unknown_losses": "credit exits have no loss figures yet, so their loss is missing.",
    }
    problems = {
        "undated_ids": "loans have an id whose quarter cannot be theirs, and are dated two "
        "months before their first payment.",
        "reversed_losses": "losses match their parts only with the opposite sign to their "
        "layout's, and are given the sign of their parts.",
        "no_status": "loans have over six records and no delinquency status on any, so they can "
        "default only by a credit exit.",
        "without_records": "loans have no monthly records, and are left out.",
        "stopped": "loans stop before their file's last month with no zero-balance code, and are "
        "followed to their last record.",
        "forborne_defaults": "loans reach the default threshold while in forbearance, and count "
        'as defaults. Set loans.forbearance = "ignored" or "censored" if they should not.',
    }
    for messages, sentences in ((log.notes, findings), (log.warnings, problems)):
        messages += [f"{counts[key]:,} {text}" for key, text in sentences.items() if counts[key]]
    names = [str(download.origination.member) for download in downloads]
    notes, warnings = report_agreement(
        [(name, scan["counts"]) for name, scan in zip(names, scans, strict=True)]
    )
    log.notes += notes
    log.warnings += warnings
    if spec.format == "freddie" and any(
        download.origination.non_standard for download in downloads
    ):
        log.notes.append(
            "The non-standard dataset does not flag its balloon, step-rate and government loans. "
            "Those coded FRM are taken for level-payment loans."
        )
    monthly = [download.performance for download in downloads]
    unmarked = [f.member for f in monthly if f.layout and "assistance" not in f.layout.positions]
    if unmarked and spec.forbearance != "counted":
        log.warnings.append(
            f"loans.forbearance has no effect on {listing(unmarked)}: the layout does not mark it."
        )


def _without_second_copies(rows: pa.Table, shared: pa.Array | None) -> tuple[pa.Table, pa.Table]:
    """The rows of loans that are in no standard file, and the others as left out."""
    if shared is None:
        return rows, _left_out(rows["loan_id"][:0], SECOND_COPY)
    twice = pc.is_in(rows["loan_id"], shared)
    return rows.filter(pc.invert(twice)), _left_out(rows["loan_id"].filter(twice), SECOND_COPY)


def _left_out(ids: pa.Array, reason: str) -> pa.Table:
    unknown = pa.nulls(len(ids), pa.string())
    return pa.table({"loan_id": ids, "reason": pa.repeat(reason, len(ids)), "status": unknown})
