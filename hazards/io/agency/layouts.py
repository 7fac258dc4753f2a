"""Where each agency file keeps each field, and checks that the fields read there agree.

Positions count from 1, as in the agencies' guides. A field that an agency moves or rewrites seldom
becomes unreadable, but it stops agreeing with the others.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from hazards.compute.arrays import BoolArray
from hazards.errors import listing

Agency = Literal["freddie", "fannie"]
Role = Literal["origination", "performance", "single"]

AGENCIES = {"freddie": "Freddie Mac", "fannie": "Fannie Mae"}

COSTS = ("foreclosure_costs", "repair_costs", "recovery_costs", "holding_costs", "taxes")
PROCEEDS = ("sale_proceeds", "insurance_proceeds", "make_whole_proceeds", "other_proceeds")
_DISPOSAL = ("last_paid", "foreclosed", "disposed", *COSTS, *PROCEEDS, "deferred", "forgiven")
WIDTHS: dict[tuple[Agency, Role], Sequence[int]] = {
    ("freddie", "origination"): range(26, 33),
    ("freddie", "performance"): (23, 24, 25, 26, 28, 30, 31, 32),
    ("fannie", "origination"): (25,),
    ("fannie", "performance"): (31,),
    ("fannie", "single"): range(108, 115),
}
_EXCLUSIONS_WIDTH, _FIRST_WITH_CLASSIC_FICO = 112, 113
_FREDDIE_ID = r"[FA]\d{2,3}Q[1-4]\d{6,7}"
# What a first record looks like. Only its id and its own month are sure not to be blank.
_SHAPES: dict[tuple[Agency, Role], dict[int, str]] = {
    ("freddie", "origination"): {20: _FREDDIE_ID, 2: r"\d{6}|\.?"},
    ("freddie", "performance"): {1: _FREDDIE_ID, 2: r"\d{6}"},
    ("fannie", "origination"): {1: r"\d+", 2: "[A-Z]?", 8: r"\d\d?/\d{4}|\.?", 22: "([FA]RM)?"},
    ("fannie", "performance"): {1: r"\d+", 2: r"\d\d?/\d\d?/\d{4}"},
    ("fannie", "single"): {
        2: r"\d+",
        3: r"\d{5,6}",
        4: "[A-Z]?",
        15: r"\d{5,6}|\.?",
        35: "([FA]RM)?",
    },
}


def _positions(text: str) -> dict[str, int]:
    return {name: int(position) for name, position in re.findall(r"(\w+)=(\d+)", text)}


_FREDDIE_TERMS = _positions("""
    fico=1 first_payment=2 first_time_buyer=3 msa=5 mortgage_insurance=6 units=7 occupancy=8
    combined_ltv=9 dti=10 amount=11 ltv=12 note_rate=13 channel=14 prepayment_penalty=15
    amortisation=16 state=17 property_type=18 zip3=19 loan_id=20 purpose=21 term_months=22
    borrowers=23 seller=24""")
_FREDDIE_TERMS_2026 = _FREDDIE_TERMS | _positions(
    "high_balance=25 replaced_loan=26 interest_only=30 vantage_score=31"
)
_FREDDIE_TERMS_2018 = _FREDDIE_TERMS | _positions(
    "high_balance=26 replaced_loan=27 interest_only=31"
)
_FREDDIE_MONTHS = _positions("""
    loan_id=1 month=2 balance=3 delinquency=4 modified=8 zero_balance_code=9 actual_loss=22
    removal_balance=27 assistance=30""")
FREDDIE_LOSS_PARTS = _positions("""
    current_rate=11 last_paid=13 insurance_proceeds=14 sale_proceeds=15 other_proceeds=16
    expenses=17 unpaid_interest=28""")


_FANNIE_TERMS = _positions("""
    loan_id=1 channel=2 seller=3 note_rate=4 amount=5 term_months=6 origination=7 first_payment=8
    ltv=9 combined_ltv=10 borrowers=11 dti=12 fico=13 first_time_buyer=14 purpose=15
    property_type=16 units=17 occupancy=18 state=19 zip3=20 mortgage_insurance=21
    amortisation=22 co_borrower_fico=23""")
_FANNIE_MONTHS = _positions("""
    loan_id=1 month=2 current_rate=4 balance=5 msa=10 delinquency=11 modified=12
    zero_balance_code=13""") | {name: position for position, name in enumerate(_DISPOSAL, start=15)}
_FANNIE_SINGLE = _positions("""
    loan_id=2 month=3 channel=4 seller=5 note_rate=8 current_rate=9 amount=10 balance=12
    term_months=13 origination=14 first_payment=15 ltv=20 combined_ltv=21 borrowers=22 dti=23
    fico=24 co_borrower_fico=25 first_time_buyer=26 purpose=27 property_type=28 units=29
    occupancy=30 state=31 msa=32 zip3=33 mortgage_insurance=34 amortisation=35
    prepayment_penalty=36 interest_only=37 delinquency=40 zero_balance_code=44 removal_balance=46
    modified=42 exit_month=45 high_balance=87 margin=99 assistance=102 classic_fico=111
    """) | {name: position for position, name in enumerate(_DISPOSAL, start=51)}


@dataclass(frozen=True)
class Layout:
    agency: Agency
    role: Role
    width: int
    since_2026: bool = False
    """Freddie Mac's layout of July 2026, which moves fields and reverses the sign of losses."""
    closing_pipe: bool = False
    exclusions: bool = False
    """Fannie Mae's Exclusion dataset, which has four flags after the 108 base fields."""

    def __str__(self) -> str:
        kind = {"single": "single file"}.get(self.role, f"{self.role} file")
        if self.agency == "fannie" and self.role != "single":
            kind = f"legacy {kind.replace('origination', 'acquisition')}"
        release = (
            " (July 2026 or later)" * self.since_2026 + " (Exclusion dataset)" * self.exclusions
        )
        return f"{AGENCIES[self.agency]} {kind} of {self.width} fields{release}"

    @property
    def known_widths(self) -> Sequence[int]:
        if self.since_2026:
            return (31,) if self.role == "origination" else (35,)
        return (_EXCLUSIONS_WIDTH,) if self.exclusions else WIDTHS[self.agency, self.role]

    @property
    def known(self) -> bool:
        return self.width in self.known_widths

    @property
    def appended(self) -> int:
        """How many fields follow those of the widest known layout."""
        return max(self.width - max(self.known_widths), 0)

    @property
    def positions(self) -> dict[str, int]:
        fields = {
            ("freddie", "origination"): (
                _FREDDIE_TERMS_2026 if self.since_2026 else _FREDDIE_TERMS_2018
            ),
            ("freddie", "performance"): _FREDDIE_MONTHS | FREDDIE_LOSS_PARTS,
            ("fannie", "origination"): _FANNIE_TERMS,
            ("fannie", "performance"): _FANNIE_MONTHS,
            ("fannie", "single"): _FANNIE_SINGLE,
        }[self.agency, self.role]
        present = {name: position for name, position in fields.items() if position <= self.width}
        if self.exclusions or self.width < _FIRST_WITH_CLASSIC_FICO:
            present.pop("classic_fico", None)
        return present

    @property
    def mixes_note_sales(self) -> bool:
        """Whether code 15 covers re-performing sales too, as at Freddie Mac before April 2023."""
        return self.agency == "freddie" and self.width < 32 and not self.since_2026


def layout_of(rows: Sequence[Sequence[str]]) -> Layout | None:
    """The layout that the first row has the look of. Its width may be an unknown one."""
    first = [field.removesuffix(".0") for field in rows[0]]
    for (agency, role), shape in _SHAPES.items():
        if len(first) < max(shape):
            continue
        if not all(re.fullmatch(form, first[at - 1]) for at, form in shape.items()):
            continue
        since_2026 = agency == "freddie" and _is_since_2026(role, first)
        exclusions = role == "single" and _has_exclusion_flags(rows)
        plain = Layout(agency, role, len(first), since_2026, exclusions=exclusions)
        closed = replace(plain, width=len(first) - 1, closing_pipe=True)
        # Freddie Mac's 31st and 32nd origination fields are never blank.
        surplus = not plain.known or (role == "origination" and len(first) > 30)
        return closed if surplus and closed.known and not any(r[-1] for r in rows) else plain
    return None


def _is_since_2026(role: Role, record: Sequence[str]) -> bool:
    """In July 2026 the interest-only flag moved from field 31 to 30, and a score took its place."""
    if role == "performance":
        return len(record) >= 35
    return len(record) >= 31 and (record[30].isdigit() or record[29] in ("Y", "N"))


def _has_exclusion_flags(rows: Sequence[Sequence[str]]) -> bool:
    """Field 111 is a flag in the Exclusion dataset, and elsewhere a score."""
    return any(len(row) >= _EXCLUSIONS_WIDTH and row[110] in ("Y", "N") for row in rows)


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
