"""The forecast preset's terms, each equation's in the order in which a small book gets them.

Whatever moves along a path is bounded. Whatever a loan may lack is inside `fill` or `equals`.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Term:
    """A piece of a formula, taken whole or not at all. With `knots` it is a spline in `text`.

    `sign` is 1 or -1 if its slope makes economic sense in that direction only.
    """

    name: str
    text: str
    knots: tuple[float, ...] = ()
    sign: int = 0

    @property
    def formula(self) -> str:
        return f"ls({self.text}, knots={list(self.knots)})" if self.knots else self.text


# Borrowers differ in whether they refinance once it pays, and hardly more when it pays very well.
_IN_THE_MONEY = "clip(incentive, 0, 0.08)"
_DEEP_IN_THE_MONEY = "clip(incentive - 0.08, 0, 0.12)"
_NEW_LOW = "clip(new_low, 0, 0.005)"
_LOG_SIZE = "log(clip(fill(amount) / 200000, 0.2, 4))"
_SEASONS = [f"equals(season, '{season}')" for season in ("Q2", "Q3", "Q4")]

_SIZE = Term("loan size", _LOG_SIZE)
_DTI = Term("DTI", "clip(fill(dti), 0.1, 0.6)")
_NO_SCORE = Term("no credit score", "missing(fico)")
_CASH_OUT = Term("cash-out", "equals(purpose, 'cash_out')")
_SATO = Term("SATO", "clip(fill(sato), -0.01, 0.015)")
_RELIEF = Term("relief refinance", "equals(relief_refinance, 1)")
_SINGLE = Term("single borrower", "equals(borrowers, 1)")

AGE = (
    Term("seasoning", "I(1 / maximum(age, 1))"),
    Term("later ages", "age", (4, 12, 20)),
)
"""The baseline, whose terms serve both equations."""

PREPAY = (
    Term("incentive", "incentive", (-0.2, -0.05, 0, 0.04, 0.08, 0.12, 0.18, 0.3)),
    Term("CLTV", "cltv", (0.3, 0.6, 0.8, 0.95, 1.2)),
    Term("incentive by burnout", f"{_IN_THE_MONEY}:clip(incentive_burnout, 0, 2)"),
    Term("new low", _NEW_LOW),
    Term("price growth", "clip(price_growth, -0.05, 0.2)"),
    _SIZE,
    Term("credit score", "fill(fico)", (620, 700, 780)),
    _RELIEF,
    Term("incentive by size", f"{_IN_THE_MONEY}:{_LOG_SIZE}"),
    Term("incentive by score", f"{_IN_THE_MONEY}:clip(fill(fico) - 740, -120, 40)"),
    _SATO,
    Term("investor", "equals(occupancy, 'investment')"),
    _CASH_OUT,
    _SINGLE,
    Term("season", " + ".join(_SEASONS)),
    Term("original LTV", "ltv", (0.5, 0.8, 0.97)),
    _DTI,
    Term("incentive by new low", f"{_DEEP_IN_THE_MONEY}:{_NEW_LOW}"),
    Term("incentive by season", " + ".join(f"{_IN_THE_MONEY}:{season}" for season in _SEASONS)),
    _NO_SCORE,
)

# No term here follows interest rates. Burnout marks the borrowers who could not refinance, but
# causes no default: with it, a scenario of falling rates would raise losses.
DEFAULT = (
    Term("CLTV", "cltv", (0, 0.6, 0.8, 1, 1.4), sign=1),
    Term("credit score", "fill(fico)", (620, 700, 760, 800), sign=-1),
    Term("unemployment", "clip(unemploy, 3, 10)", sign=1),
    Term("price growth", "clip(price_growth, -0.15, 0.1)", sign=-1),
    _SINGLE,
    replace(_DTI, sign=1),
    replace(_SATO, sign=1),
    _SIZE,
    _CASH_OUT,
    Term("purchase", "equals(purpose, 'purchase')"),
    _RELIEF,
    _NO_SCORE,
)
EQUATIONS = {"prepay": PREPAY, "default": DEFAULT}

COLUMNS = (
    *("age", "season", "incentive", "incentive_burnout", "new_low", "cltv", "price_growth"),
    *("unemploy", "ltv", "sato", "amount", "fico", "dti", "borrowers", "purpose", "occupancy"),
    "relief_refinance",
)
"""All that the terms read."""

MARKET_COLUMNS = {
    "incentive": "interest rates",
    "incentive_burnout": "interest rates",
    "new_low": "interest rates",
    "cltv": "house prices",
    "price_growth": "house prices",
    "unemploy": "unemployment",
}
"""Those that move over a loan's life, and what they follow."""

UNITS = {
    "incentive": (-1.5, 1, "a decimal"),
    "incentive_burnout": (0, 5, "a logarithm"),
    "new_low": (0, 0.08, "an annual decimal"),
    "cltv": (0, 4, "a decimal"),
    "price_growth": (-0.7, 0.7, "a decimal"),
    "unemploy": (0.5, 40, "a percentage"),
    "ltv": (0.02, 4, "a decimal"),
    "sato": (-0.1, 0.15, "an annual decimal"),
    "amount": (2_000, 5e7, "dollars"),
    "fico": (300, 900, "a score"),
    "dti": (0.005, 1.5, "a decimal"),
    "borrowers": (1, 20, "a count"),
    "relief_refinance": (0, 1, "0 or 1"),
}
"""The range that nearly all of a column lies in, if it is in the unit that the terms expect."""
CODES = {
    "season": ("Q1", "Q2", "Q3", "Q4"),
    "purpose": ("purchase", "cash_out", "no_cash_out"),
    "occupancy": ("primary", "second_home", "investment"),
}
TEXT_COLUMNS = tuple(CODES)
