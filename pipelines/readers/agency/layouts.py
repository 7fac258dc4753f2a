"""Where each agency file keeps each field. Positions count from 1, as in the agencies' guides."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

Agency = Literal["freddie", "fannie"]
Role = Literal["origination", "performance", "single"]

AGENCIES = {"freddie": "Freddie Mac", "fannie": "Fannie Mae"}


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
    loan_id=1 month=2 balance=3 delinquency=4 zero_balance_code=9 actual_loss=22
    removal_balance=27 assistance=30""")

COSTS = ("foreclosure_costs", "repair_costs", "recovery_costs", "holding_costs", "taxes")
PROCEEDS = ("sale_proceeds", "insurance_proceeds", "make_whole_proceeds", "other_proceeds")
_DISPOSAL = ("last_paid", "foreclosed", "disposed", *COSTS, *PROCEEDS, "deferred", "forgiven")

_FANNIE_TERMS = _positions("""
    loan_id=1 channel=2 seller=3 note_rate=4 amount=5 term_months=6 origination=7 first_payment=8
    ltv=9 combined_ltv=10 borrowers=11 dti=12 fico=13 first_time_buyer=14 purpose=15
    property_type=16 units=17 occupancy=18 state=19 zip3=20 mortgage_insurance=21
    amortisation=22 co_borrower_fico=23""")
_FANNIE_MONTHS = _positions(
    "loan_id=1 month=2 current_rate=4 balance=5 msa=10 delinquency=11 zero_balance_code=13"
) | {name: position for position, name in enumerate(_DISPOSAL, start=15)}
_FANNIE_SINGLE = _positions("""
    loan_id=2 month=3 channel=4 seller=5 note_rate=8 current_rate=9 amount=10 balance=12
    term_months=13 origination=14 first_payment=15 ltv=20 combined_ltv=21 borrowers=22 dti=23
    fico=24 co_borrower_fico=25 first_time_buyer=26 purpose=27 property_type=28 units=29
    occupancy=30 state=31 msa=32 zip3=33 mortgage_insurance=34 amortisation=35
    prepayment_penalty=36 interest_only=37 delinquency=40 zero_balance_code=44 removal_balance=46
    high_balance=87 margin=99 assistance=102 classic_fico=111
    """) | {name: position for position, name in enumerate(_DISPOSAL, start=51)}

WIDTHS: dict[tuple[Agency, Role], Sequence[int]] = {
    ("freddie", "origination"): range(26, 33),
    ("freddie", "performance"): (23, 24, 25, 26, 28, 30, 31, 32, 35),
    ("fannie", "origination"): (25,),
    ("fannie", "performance"): (31,),
    ("fannie", "single"): range(108, 115),
}

_FREDDIE_ID = r"[FA]\d{2,3}Q[1-4]\d{6,7}"
_SHAPES: dict[tuple[Agency, Role], dict[int, str]] = {
    ("freddie", "origination"): {20: _FREDDIE_ID, 2: r"\d{6}"},
    ("freddie", "performance"): {1: _FREDDIE_ID, 2: r"\d{6}"},
    ("fannie", "origination"): {1: r"\d+", 2: "[A-Z]?", 8: r"\d\d?/\d{4}"},
    ("fannie", "performance"): {1: r"\d+", 2: r"\d\d?/\d\d?/\d{4}"},
    ("fannie", "single"): {2: r"\d+", 3: r"\d{5,6}", 4: "[A-Z]?", 15: r"\d{5,6}"},
}


@dataclass(frozen=True)
class Layout:
    agency: Agency
    role: Role
    width: int
    since_2026: bool = False
    """Freddie Mac's layout of July 2026, which moves fields and reverses the sign of losses."""
    closing_pipe: bool = False

    def __str__(self) -> str:
        kind = {"single": "single file"}.get(self.role, f"{self.role} file")
        if self.agency == "fannie" and self.role != "single":
            kind = f"legacy {kind.replace('origination', 'acquisition')}"
        release = " (July 2026 or later)" if self.since_2026 else ""
        return f"{AGENCIES[self.agency]} {kind} of {self.width} fields{release}"

    @property
    def known(self) -> bool:
        return self.width in WIDTHS[self.agency, self.role] and not (
            self.since_2026 and self.width not in (31, 35)
        )

    @property
    def positions(self) -> dict[str, int]:
        fields = {
            ("freddie", "origination"): (
                _FREDDIE_TERMS_2026 if self.since_2026 else _FREDDIE_TERMS_2018
            ),
            ("freddie", "performance"): _FREDDIE_MONTHS,
            ("fannie", "origination"): _FANNIE_TERMS,
            ("fannie", "performance"): _FANNIE_MONTHS,
            ("fannie", "single"): _FANNIE_SINGLE,
        }[self.agency, self.role]
        return {name: position for name, position in fields.items() if position <= self.width}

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
        since_2026 = agency == "freddie" and (
            len(first) >= 35 if role == "performance" else "".join(first[30:31]).isdigit()
        )
        plain = Layout(agency, role, len(first), since_2026)
        closed = Layout(agency, role, len(first) - 1, since_2026, closing_pipe=True)
        # Freddie Mac's 31st and 32nd origination fields are never blank.
        surplus = not plain.known or (role == "origination" and len(first) > 30)
        return closed if surplus and closed.known and not any(r[-1] for r in rows) else plain
    return None
