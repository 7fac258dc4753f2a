"""Checks of the reading itself: the share of loans in which two fields agree.

A field that an agency moves or rewrites seldom becomes unreadable, but it stops agreeing.
"""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from hazards.compute.arrays import BoolArray
from hazards.errors import listing


class _Check(NamedTuple):
    claim: str
    least_share: float
    at_stake: str


_CHECKS = {
    "date_id": _Check("the date agrees with the id's quarter", 0.9, "dates, ages and vintages"),
    "date_payment": _Check(
        "the date is 1 to 3 months before the first payment", 0.8, "dates, ages and vintages"
    ),
    "zip": _Check("the ZIP lies in the state", 0.9, "zip3 or state"),
    "exit_month": _Check("an exit's record is of its zero-balance month", 0.9, "exit dates"),
    "loss_parts": _Check("the loss agrees in sign and size with its parts", 0.8, "losses"),
    "loss_sign": _Check("a loss given without its parts is no gain", 0.5, "losses"),
    "loss_size": _Check("the loss and its parts have a likely sign and size", 0.8, "losses"),
}


def tally(check: str, tested: BoolArray, agrees: BoolArray) -> Counter[str]:
    """Counts that add up over partitions, for `report_agreement`."""
    return Counter(
        {f"{check} tested": int(tested.sum()), f"{check} agree": int((tested & agrees).sum())}
    )


def report_agreement(files: list[tuple[str, Mapping[str, int]]]) -> tuple[list[str], list[str]]:
    """From each file's name and counts: notes on all of them, and warnings of any low share."""
    notes, warnings = [], []
    for name, check in _CHECKS.items():
        found = [
            (file, counts.get(f"{name} agree", 0), tested)
            for file, counts in files
            if (tested := counts.get(f"{name} tested", 0))
        ]
        if found:
            _, agreeing, tested_loans = zip(*found, strict=True)
            notes.append(f"Check: {check.claim} for {_share(sum(agreeing), sum(tested_loans))}.")
        low = [
            f"{_share(agree, tested)} in {file}"
            for file, agree, tested in found
            if agree < check.least_share * tested
        ]
        if low:
            warnings.append(
                f"Low agreement: {check.claim} for only {listing(low)}. The layout may have "
                f"changed, so {check.at_stake} may be misread. Compare the file with the "
                "agency's guide."
            )
    return notes, warnings


def _share(agree: int, tested: int) -> str:
    return f"{1000 * agree // tested / 10:.1f}% of {tested:,} loans"
