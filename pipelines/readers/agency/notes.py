"""What the loans stage says about its scans of agency files."""

from collections import Counter
from typing import Any

from hazards.data.quarters import month_label, quarter_label
from hazards.errors import listing
from pipelines.readers.agency.agreement import report_agreement
from pipelines.readers.agency.recognising import Download
from pipelines.running.build import Build
from pipelines.study.loans import Loans

_DEFAULTS = {
    "180_days": "the earlier of 180 days late and a credit exit",
    "90_days": "the earlier of 90 days late and a credit exit",
    "exit": "a credit exit",
}


def report_scans(
    build: Build,
    spec: Loans,
    downloads: list[Download],
    scans: list[dict[str, Any]],
    ends: list[int],
) -> None:
    """Add notes and warnings from each download's scan summary and last month."""
    counts: Counter[str] = sum((Counter(scan["counts"]) for scan in scans), Counter())
    build.notes.append(
        f"{counts['records']:,} monthly records are read. Default is {_DEFAULTS[spec.default]}."
    )
    for end in sorted(set(ends)):
        if end % 3 != 2:
            build.notes.append(
                f"The records end in {month_label(end)}, within a quarter, so the loans are "
                f"followed to the end of {quarter_label(end // 3 - 1)}."
            )
    if len(set(ends)) > 1:
        build.warnings.append(
            f"The files end in different months ({listing(map(month_label, sorted(set(ends))))}). "
            "Each is followed to its own last whole quarter; loans.censor_at sets one for all."
        )
    build.warnings += [warning for scan in scans for warning in scan["warnings"]]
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
    doubts = {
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
    for messages, sentences in ((build.notes, findings), (build.warnings, doubts)):
        messages += [f"{counts[key]:,} {text}" for key, text in sentences.items() if counts[key]]
    names = [str(download.origination.member) for download in downloads]
    notes, warnings = report_agreement(
        [(name, scan["counts"]) for name, scan in zip(names, scans, strict=True)]
    )
    build.notes += notes
    build.warnings += warnings
    if spec.format == "freddie" and any(
        download.origination.non_standard for download in downloads
    ):
        build.notes.append(
            "The non-standard dataset does not flag its balloon, step-rate and government loans. "
            "Those coded FRM are taken for level-payment loans."
        )
    monthly = [download.performance for download in downloads]
    unmarked = [f.member for f in monthly if f.layout and "assistance" not in f.layout.positions]
    if unmarked and spec.forbearance != "counted":
        build.warnings.append(
            f"loans.forbearance has no effect on {listing(unmarked)}: the layout does not mark it."
        )
