"""Our reading of the Federal Reserve's proposed first-lien model, for fixed-rate loans.

The source is section C of the Board's Supervisory Stress Test Documentation: Credit Risk Models,
October 2025, updated January 2026: Tables C1 and C2 for the moves, and C5 and C6 for severity.
Rates, LTV and unemployment are in points, age is in months, and a price change is a fraction.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.errors import InputError, listing

Terms = Mapping[str, FloatArray | BoolArray | float]
"""Each term's values, in shapes that broadcast together."""

EQUATIONS = ("to late", "payoff", "cure", "stay late", "late payoff")
"""From current, the odds are against staying current. From late, they are against default."""

LOGITS = {
    "intercept": (-0.0114, -3.4819, 2.6093, 4.3650, -1.1044),
    "fico": (-0.0062, 0, -0.0039, -0.0046, 0),
    "fico over 660": (0, 0.0022, 0, 0, 0),
    "fico over 700": (-0.0075, 0, 0, 0, 0),
    "fico over 780": (-0.0109, 0, 0, 0, 0),
    "gse_repurchase": (0.9424, 1.9478, 0, 0, 0),
    "interest_only": (0.7418, 0, 0, 0, 0),
    "made before 2003": (0, 1.1741, 0, 0, 0),
    "made in 2006": (0.2880, 0, 0, 0, 0),
    "made in 2007": (0.3688, 0, 0, 0, 0),
    "made in 2008": (-0.0662, 0, 0, 0, 0),
    "jumbo of 2007": (0.2238, 0, 0, 0, 0),
    "jumbo of 2008": (0.5473, 0, 0, 0, 0),
    "retail": (-0.1899, 0, 0, 0, 0),
    "spread": (0.0368, 0, -0.1040, -0.0930, 0),
    "spread over 1": (0.3456, 0, 0, 0, 0),
    "spread over 3": (-0.2351, 0, 0, 0, 0),
    "under 30 years": (-0.3772, 0.0581, 0, 0, 0),
    "log amount": (0, -0.4068, -0.0075, -0.1148, -0.0511),
    "log amount over 60,000": (0, 0.6922, 0, 0, 0),
    "investment": (0, -0.0688, -0.4098, -0.3744, -0.0467),
    "second_home": (0, -0.2095, 0, -0.2948, 0),
    "judicial": (0, 0, 0, -0.0904, 0),
    # The rest move along a path.
    "unemployment change": (0.1171, 0, 0, 0, 0),
    "price change": (-2.1231, 1.7611, 4.2465, 3.8554, 6.5049),
    "price change over 0": (0, 0, 0, 0, -0.8478),
    "age": (0.0480, 0.1091, 0, 0, 0),
    "age over 12": (-0.0158, -0.1085, 0, 0, 0),
    "age over 24": (-0.0343, 0, 0, 0, 0),
    "updated LTV up to 200": (0, 0, -0.0060, 0, -0.0208),
    "burnout": (0, -0.0168, 0, 0, 0),
    "Q1": (0, 0.1442, 0, 0, 0),
    "Q2": (0, 0.1031, 0, 0, 0),
    "made before 2003, seen after": (0, -0.8776, 0, 0, 0),
    "incentive": (0, 0.9265, 0, 0, 0),
    "incentive over 1": (0, -0.7694, 0, 0, 0),
    "yield curve": (0, -0.1145, 0, 0, 0),
}
"""A coefficient for each of the `EQUATIONS`. A knot is a hinge: it adds to the slope below it."""

LTV_BANDS = {
    0: (-1.6834, 2.6661),
    50: (-1.7847, 2.6809),
    60: (-1.6194, 2.6867),
    70: (-1.4917, 2.6208),
    80: (-1.2320, 2.4261),
    90: (-0.9783, 2.0391),
    100: (-0.7902, 1.7820),
    110: (-0.4879, 1.4036),
    130: (0, 0.8403),
    150: (0, 0),
}
"""What the updated LTV adds to the two equations of current loans, from each bound up."""

LATER_VINTAGES = {2009: -0.6128, 2010: -0.5953, 2011: -0.6488, 2012: -0.6376}
"""Estimated for the move to late, the last for all later years. Projections leave them out."""

SEVERITY = {
    "intercept": (0.5589, 0.5493, 0.4707),
    "condo": (0.0137, 0.0043, -0.0113),
    "multi-unit": (0.1312, 0.1273, 0.1376),
    "planned development": (-0.0500, -0.0644, -0.0657),
    "fico above 720": (-0.0042, -0.0031, 0),
    "judicial": (0.0365, 0.0384, 0.0348),
    "LTV up to 65": (-0.0451, -0.0482, -0.0704),
    "LTV above 80": (0.0087, 0.0064, 0.0298),
    "liquidated after 2010Q3": (0.0421, 0.0622, 0.1125),
    "cash_out": (0.0723, 0.0571, 0.0664),
    "other refinance": (0.0563, 0.0490, 0.0604),
    "second_home": (0.0827, 0.0515, 0.0752),
    "investment": (0.1271, 0.0923, 0.1085),
    "size to 10": (-0.0614, -0.0592, -0.0580),
    "size to 20": (-0.0155, -0.0151, -0.0171),
    "size to 40": (-0.0031, -0.0032, -0.0039),
    "size to 60": (-0.0021, -0.0024, -0.0015),
    "size to 194.5": (0.0006, 0.0004, 0.0003),
    "months to 24": (0.0062, 0.0091, 0.0097),
    "months to 48": (0.0029, 0.0038, 0.0047),
    "made in 2006": (0.0084, 0.0222, 0.0258),
    "made in 2007": (0.0262, 0.0402, 0.0332),
    # The rest are as of the liquidation.
    "updated LTV": (0.0044, 0.0042, 0.0043),
    "price change": (-0.0765, -0.2707, -0.4867),
}
"""For prime, Alt-A and subprime loans. Size, in $10,000s, and months enter by segments."""
PRIME, ALT_A, SUBPRIME = range(3)

SCENARIO_QUARTERS = 13
LIQUIDATION_MONTHS, LIQUIDATION_QUARTERS = 22, 7  # after the default
LATER_GROWTH = 0.01  # of house prices a year, between the scenario's end and a liquidation
HIGHEST_SEVERITY = 1.5
CREDIT_SHARE = (LIQUIDATION_MONTHS + 6 - 8) / (LIQUIDATION_MONTHS + 6)
"""Equation C5. The rest of the loss falls in the 8 months as real estate owned, an expense."""

# The Board takes these three from the industry's confidential reports, and prints none. The two
# percentiles here are those of Freddie Mac's loans, from benchmarks/check_federal_reserve.py.
JUDICIAL_SHARE = 0.45
TENTH_PERCENTILE_FICO, NINETIETH_PERCENTILE_LTV = 687, 0.95

HIGHEST_LTV = 1.25
_CONFORMING_LIMITS = {1: 417_000, 2: 533_850, 3: 645_300, 4: 801_950}  # by units, in 2007 and 2008
_RANGES = {"fico": (300, 850), "units": (1, 4)}
_YES_NO = {"yes": ("1", "1.0", "y", "true"), "no": ("0", "0.0", "n", "false")}
_CODES: dict[str, Mapping[str, tuple[str, ...]]] = {
    "occupancy": {"primary": ("p", "o"), "second_home": ("s",), "investment": ("i",)},
    "purpose": {
        "purchase": ("p",),
        "cash_out": ("c",),
        "no_cash_out": ("n",),
        "refinance": ("r",),
    },
    "channel": {"R": ("retail",), "B": ("broker",), "C": ("correspondent",), "T": ()},
    "property_type": {"SF": (), "CO": ("condo",), "CP": (), "PU": ("pud",), "MH": ()},
    "interest_only": _YES_NO,
    "full_documentation": _YES_NO,
    "gse_repurchase": _YES_NO,
    "government_insured": _YES_NO,
}
"""Each column's codes, as the agency readers give them, with their other spellings."""

IF_MISSING = {
    "fico": f"{TENTH_PERCENTILE_FICO}, our figure for the industry's 10th percentile",
    "occupancy": "primary residences",
    "purpose": "purchases",
    "channel": "not retail",
    "property_type": "single-family houses",
    "units": "one unit, and not jumbo",
    "interest_only": "amortising",
    "full_documentation": "not fully documented",
    "gse_repurchase": "not bought back from Fannie Mae or Freddie Mac",
    "government_insured": "conventional",
}
"""The optional columns, and what loans without a value are taken as."""


def has_code(loans: pd.DataFrame, column: str, *codes: str) -> BoolArray:
    """Which loans have one of these codes. One without a value has none.

    >>> has_code(pd.DataFrame({"channel": ["R", None, "Retail", "B"]}), "channel", "R").tolist()
    [True, False, True, False]
    """
    if column not in loans:
        return np.zeros(len(loans), dtype=bool)
    known = _CODES[column]
    meanings = {text.lower(): code for code in known for text in (code, *known[code])}
    places, values = pd.factorize(loans[column])
    found = [meanings.get(str(value).strip().lower()) for value in values]
    if None in found:
        wrong = found.index(None)
        raise _unreadable(loans, column, places == wrong, f"Use {listing(known)}")
    return np.array([*(code in codes for code in found), False])[places]


def _numbers(loans: pd.DataFrame, column: str) -> FloatArray:
    if column not in loans:
        return np.full(len(loans), np.nan)
    given, (low, high) = loans[column], _RANGES[column]
    values = pd.to_numeric(given, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    wrong = given.notna().to_numpy() & ~((values >= low) & (values <= high))
    if wrong.any():
        raise _unreadable(loans, column, wrong, f"Give a number from {low} to {high}")
    return values


def _unreadable(loans: pd.DataFrame, column: str, wrong: BoolArray, remedy: str) -> InputError:
    first = loans.iloc[int(wrong.argmax())]
    return InputError(
        f"The Federal Reserve's model reads {column}, and that of loan {first['loan_id']} is "
        f"{first[column]}. {remedy}, or leave it empty."
    )


def missing_values(loans: pd.DataFrame) -> Counter[str]:
    """How many loans lack each optional column."""
    return Counter(loans.reindex(columns=list(IF_MISSING)).isna().sum().to_dict())


def original_ltv(loans: pd.DataFrame) -> FloatArray:
    """In points. The Board takes one above `HIGHEST_LTV` for an error."""
    ltv = loans["ltv"].to_numpy(dtype=float)
    return np.round(100 * np.where(ltv > HIGHEST_LTV, NINETIETH_PERCENTILE_LTV, ltv), 4)


def loan_terms(loans: pd.DataFrame, vintages: IntArray, treasury_10y: FloatArray) -> Terms:
    """The terms of `LOGITS` and `SEVERITY` that are fixed when a loan is made, by loan."""
    fico = np.nan_to_num(_numbers(loans, "fico"), nan=TENTH_PERCENTILE_FICO)
    units, ltv = _numbers(loans, "units"), original_ltv(loans)
    amount = loans["amount"].to_numpy(dtype=float)
    spread = 100 * loans["note_rate"].to_numpy(dtype=float) - treasury_10y
    is_jumbo = amount > pd.Series(units).map(_CONFORMING_LIMITS).to_numpy(dtype=float)
    is_multi_unit, size, months = units > 1, amount / 10_000, LIQUIDATION_MONTHS + 3
    segments = ((0, 10), (10, 20), (20, 40), (40, 60), (60, 194.5))
    flags = ("gse_repurchase", "interest_only", "full_documentation")
    return {
        "intercept": 1.0,
        "judicial": JUDICIAL_SHARE,
        "fico": fico,
        **{f"fico over {knot}": _over(fico, knot) for knot in (660, 700, 780)},
        "fico above 720": fico > 720,
        "LTV up to 65": ltv <= 65,
        "LTV above 80": ltv > 80,
        **{name: has_code(loans, name, "yes") for name in flags},
        "made before 2003": vintages < 2003,
        **{f"made in {year}": vintages == year for year in (2006, 2007, 2008)},
        **{f"jumbo of {year}": is_jumbo & (vintages == year) for year in (2007, 2008)},
        "retail": has_code(loans, "channel", "R"),
        "spread": spread,
        **{f"spread over {knot}": _over(spread, knot) for knot in (1, 3)},
        "under 30 years": loans["term_months"].to_numpy(dtype=float) < 360,
        "log amount": np.log(amount),
        "log amount over 60,000": _over(np.log(amount), np.log(60_000)),
        **{f"size to {high}": np.clip(size, low, high) - low for low, high in segments},
        **{name: has_code(loans, "occupancy", name) for name in ("investment", "second_home")},
        "cash_out": has_code(loans, "purpose", "cash_out"),
        "other refinance": has_code(loans, "purpose", "no_cash_out", "refinance"),
        "multi-unit": is_multi_unit,
        "condo": has_code(loans, "property_type", "CO", "CP") & ~is_multi_unit,
        "planned development": has_code(loans, "property_type", "PU") & ~is_multi_unit,
        "liquidated after 2010Q3": 1.0,
        "months to 24": min(months, 24),  # counted from 90 days late
        "months to 48": months - 24,
    }


def _over(values: FloatArray, knot: float) -> FloatArray:
    return np.maximum(values - knot, 0)


def _sum_of(table: Mapping[str, tuple[float, ...]], terms: Terms) -> FloatArray:
    """By loan and column of the table, the sum over those of its terms that are given."""
    names = [name for name in table if name in terms]
    design = np.column_stack(np.broadcast_arrays(*(terms[name] for name in names)))
    return np.asarray(design @ np.array([table[name] for name in names]))


def loan_log_odds(terms: Terms) -> FloatArray:
    """What the `loan_terms` add to each of the `EQUATIONS`, with shape (loans, equations)."""
    return _sum_of(LOGITS, terms)


def log_odds(of_loans: FloatArray, vintages: IntArray, x: Mapping[str, FloatArray]) -> FloatArray:
    """The `EQUATIONS` of a quarter's moves, with shape (equations, loans, quarters).

    `of_loans` are the `loan_log_odds`. `x` has the covariates of the quarter before each move, with
    shape (loans, quarters), and that quarter's number as `quarter`.
    """
    ltv, age, quarter = x["updated_ltv"], x["age_months"], x["quarter"]
    terms: Terms = {
        "unemployment change": x["unemployment_change"],
        "price change": x["price_change"],
        "price change over 0": _over(x["price_change"], 0),
        "age": age,
        "age over 12": _over(age, 12),
        "age over 24": _over(age, 24),
        "updated LTV up to 200": np.minimum(ltv, 200),
        "burnout": x["burnout"],
        "Q1": quarter % 4 == 0,
        "Q2": quarter % 4 == 1,
        "made before 2003, seen after": (vintages < 2003)[:, None] & (quarter // 4 > 2003),
        "incentive": x["incentive"],
        "incentive over 1": _over(x["incentive"], 1),
        "yield curve": x["yield_curve"],
    }
    found = np.repeat(of_loans.T[:, :, None], ltv.shape[1], axis=2)
    for name, values in terms.items():
        for equation, coefficient in zip(found, LOGITS[name], strict=True):
            if coefficient:
                equation += coefficient * values
    # The bounds are multiples of 10, so that a table by tens takes the place of a search.
    bounds, effects = np.array([*LTV_BANDS]), np.array([*LTV_BANDS.values()])
    by_tens = effects[np.searchsorted(bounds, np.arange(0, bounds[-1] + 1, 10), "right") - 1]
    tens = (ltv / 10 + 1e-9).astype(np.int64)
    for equation, own in zip(found, by_tens.T, strict=False):
        equation += own.take(tens, mode="clip")
    return found


def credit_classes(terms: Terms) -> IntArray:
    """Table C5, by the score and the LTV at origination."""
    bands = np.searchsorted([620, 660, 700, 760], terms["fico"], side="right")
    up_to_80 = np.array([SUBPRIME, ALT_A, ALT_A, PRIME, PRIME])[bands]
    up_to_80[(bands == 2) & np.asarray(terms["full_documentation"], dtype=bool)] = PRIME
    above_80 = np.array([SUBPRIME, SUBPRIME, ALT_A, ALT_A, PRIME])[bands]
    return np.where(terms["LTV above 80"], above_80, up_to_80)


def severity_lines(terms: Terms) -> FloatArray:
    """Each loan's intercept, and its slopes in the two terms as of liquidation: (loans, 3)."""
    classes = credit_classes(terms)
    intercepts = _sum_of(SEVERITY, terms)[np.arange(len(classes)), classes]
    slopes = np.array([SEVERITY["updated LTV"], SEVERITY["price change"]]).T
    return np.column_stack([intercepts, slopes[classes]])


def loss_given_default(lines: FloatArray, ltv: FloatArray, price_change: FloatArray) -> FloatArray:
    """The credit loss per unit of balance, from the `severity_lines`, as (loans, quarters).

    `ltv` is the balance over the house's value at liquidation, and `price_change` is over the year
    before that.
    """
    intercept, of_ltv, of_prices = lines.T[:, :, None]
    severity = intercept + of_ltv * ltv + of_prices * price_change
    return np.asarray(CREDIT_SHARE * np.clip(severity, 0, HIGHEST_SEVERITY))
