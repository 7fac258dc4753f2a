"""Simulated loans, written in the agencies' layouts. The tests use this too.

Positions are typed here from the layouts' descriptions, apart from the reader's own tables.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from hazards.data.quarters import month_of

# Each layout's agency, and its numbers of origination and performance fields.
LAYOUTS = {
    "freddie-2018-01": ("freddie", 26, 23),
    "freddie-2018-03": ("freddie", 26, 24),
    "freddie-2018-harp": ("freddie", 27, 25),
    "freddie-2019": ("freddie", 26, 26),
    "freddie-2020": ("freddie", 26, 28),
    "freddie-2021-01": ("freddie", 30, 30),
    "freddie-2021-07": ("freddie", 31, 31),
    "freddie-2021-10": ("freddie", 31, 32),
    "freddie-2023": ("freddie", 32, 32),
    "freddie-2026": ("freddie", 31, 35),
    "fannie-legacy": ("fannie", 25, 31),
    **{f"fannie-{width}": ("fannie", None, width) for width in (108, 110, 113, 118)},
}
_TERMS = {
    "note_rate": 0.06,
    "ltv": 0.8,
    "term_months": 360,
    "amount": 200_000,
    "state": "ME",
    "msa": "17140",
    "fico": 720,
    "dti": 36,
    "zip3": "045",
    "product": "FRM",
    "interest_only": "N",
}


def agency_ids(count: int, layout: str, start: int = 0, dates: object = "2010-01") -> list[str]:
    """Made-up ids. Freddie Mac's name the quarter of the loans' `dates`: one, or one each."""
    numbers = range(start + 1, start + count + 1)
    if not layout.startswith("freddie"):
        return [f"{number:012d}" for number in numbers]
    made = pd.DatetimeIndex(pd.Series(dates, index=None if np.ndim(dates) else numbers))
    return [
        f"F{year % 100:02d}Q{quarter}{9_000_000 + number}"
        for year, quarter, number in zip(made.year, made.quarter, numbers, strict=True)
    ]


def monthly_records(loans: pd.DataFrame) -> pd.DataFrame:
    """Histories that end as a loan table says. A default is 180 days late, and is sold later."""
    first = month_of(loans["origination_date"])
    if "first_observed" in loans:
        first = month_of(loans["first_observed"].fillna(loans["origination_date"]))
    end, status = month_of(loans["end_date"]), loans["status"].to_numpy()
    last = np.where(status == "defaulted", np.minimum(end + 4, end.max()), end)
    counts = last - first + 1
    loan = np.repeat(np.arange(len(loans)), counts)
    age = np.arange(len(loan)) - np.repeat(np.cumsum(counts) - counts, counts)
    month, defaults = first[loan] + age, (status == "defaulted")[loan]
    codes = np.select([status == "prepaid", status == "defaulted", end < end.max()], [1, 9, 6], 0)
    code = np.where(month == last[loan], codes[loan], 0)
    balance = (loans["amount"].to_numpy()[loan] * (1 - age / 487)).round(2)
    return pd.DataFrame(
        {
            "loan": loan,
            "month": month,
            "delinquency": np.where(defaults, np.maximum(6 + month - end[loan], 0), 0),
            "balance": balance,
            "code": code,
        }
    )


def write_agency(
    folder: Path, layout: str, loans: pd.DataFrame, records: pd.DataFrame, period: str = "1976Q1"
) -> list[Path]:
    """Add the loans to the layout's files. A credit exit loses $30,000 before unpaid interest.

    `records` has `loan` (a row of `loans`), `month`, `delinquency`, `balance`, `code` and,
    if wanted, `plan` and `modified`, which hold the files' own letters.
    """
    agency, terms_width, width = LAYOUTS[layout]
    loans = loans.assign(**{name: value for name, value in _TERMS.items() if name not in loans})
    made, loan = month_of(loans["origination_date"]), records["loan"].to_numpy()
    month, code = records["month"].to_numpy(), records["code"].to_numpy()
    t = {name: _text(loans[name]) for name in ("loan_id", *_TERMS)}
    t |= {name: _text((100 * loans[name]).round(6)) for name in ("note_rate", "ltv")}
    ids, rate = t["loan_id"].take(loan), t["note_rate"].take(loan)
    balance, status = records["balance"].to_numpy(), _text(records["delinquency"])
    if layout == "freddie-2026" or terms_width is None:
        status = pc.utf8_lpad(status, 2, "0")
    zero = pc.if_else(code > 0, pc.utf8_lpad(_text(code), 2, "0"), "")
    left, removed = _text(np.where(code > 0, 0, balance)), pc.if_else(code > 0, _text(balance), "")
    plan = _text(records["plan"]) if "plan" in records else ""
    modified = _text(records["modified"]) if "modified" in records else None
    age = _text(month - made[loan])
    remaining = _text(360 - month + made[loan])

    def on_loss(value):
        return pc.if_else(np.isin(code, (2, 3, 9, 15)), value, "")

    folder.mkdir(parents=True, exist_ok=True)
    if agency == "freddie":
        new = layout == "freddie-2026"
        terms = [t["fico"], _months(made + 2, "%Y%m"), "N", _months(made + 361, "%Y%m"), t["msa"]]
        terms += ["000", "1", "P", t["ltv"], t["dti"], t["amount"], t["ltv"], t["note_rate"], "R"]
        terms += [
            "N",
            t["product"],
            t["state"],
            "SF",
            t["zip3"] if new else _text(loans["zip3"] + "00"),
        ]
        terms += [t["loan_id"], "N", t["term_months"]]
        terms += ["02", "Other sellers", *([] if new else ["Other servicers"]), "", "", "9", ""]
        terms += ["2", t["interest_only"], "9999" if new else "7"]
        months = {1: ids, 2: _months(month, "%Y%m"), 3: left, 4: status, 5: age, 6: remaining}
        months |= {8: "" if modified is None else modified}
        months |= {9: zero, 11: rate, 12: "0.00", 22: on_loss("30000.00" if new else "-30000.00")}
        interest = (balance * (loans["note_rate"].to_numpy()[loan] - 0.0035) / 2).round(2)
        proceeds = _text(((balance + interest - 25_000) * (-1 if new else 1)).round(2))
        months |= {15: on_loss(proceeds), 17: on_loss("5000.00" if new else "-5000.00")}
        months |= {13: on_loss(_months(month - 6, "%Y%m")), 28: on_loss(_text(interest))}
        months |= {26: "999", 27: removed, 30: plan, 32: left, 33: "7", 34: "Other servicers"}
        names = ("orig", "perf") if new else ("historical_data", "historical_data_time")
        return [
            _append(folder / f"{names[0]}_{period}.txt", dict(enumerate(terms, 1)), terms_width),
            _append(folder / f"{names[1]}_{period}.txt", months, width),
        ]
    modified = "N" if modified is None else modified
    form = "%m/%d/%Y" if terms_width else "%m%Y"
    sale = [on_loss(_months(month - back, form)) for back in (12, 2, 0)]
    sale += [on_loss("4000.00"), on_loss("1000.00"), "", "", ""]
    sale += [on_loss(_text((balance - 26_000).round(2))), on_loss("1000.00")]
    if terms_width:
        terms = [t["loan_id"], "R", "OTHER", t["note_rate"], t["amount"], t["term_months"]]
        terms += [_months(made, "%m/%Y"), _months(made + 2, "%m/%Y"), t["ltv"], t["ltv"], "2"]
        terms += [t["dti"], t["fico"], "N", "R", "SF", "1", "P", t["state"], "045", ""]
        terms += [t["product"], "", "", "N"]
        months = {1: ids, 2: _months(month, form), 4: rate, 5: _text(balance), 6: age, 7: remaining}
        months |= {10: t["msa"].take(loan), 11: status, 12: modified, 13: zero}
        months |= dict(enumerate(sale, 15))
        return [
            _append(folder / f"Acquisition_{period}.txt", dict(enumerate(terms, 1)), terms_width),
            _append(folder / f"Performance_{period}.txt", months, width),
        ]
    fixed = {10: "amount", 13: "term_months", 20: "ltv", 21: "ltv", 23: "dti", 24: "fico"}
    fixed |= {31: "state", 32: "msa", 35: "product", 37: "interest_only"}
    months = {position: t[name].take(loan) for position, name in fixed.items()}
    months |= {2: ids, 3: _months(month, form), 4: "R", 5: "Other", 6: "Other", 8: rate, 9: rate}
    months |= {12: left, 14: _months(made[loan], form), 15: _months(made[loan] + 2, form), 16: age}
    months |= {22: "2", 26: "N", 27: "R", 28: "SF", 29: "1", 30: "P", 33: "045", 36: "N"}
    months |= {40: status, 42: modified, 44: zero, 46: removed, 87: "N", 102: plan}
    months |= {99: pc.if_else(pc.equal(months[35], "ARM"), "2.25", ""), **dict(enumerate(sale, 51))}
    return [_append(folder / f"{period}.csv", months, width)]


def _text(values) -> pa.Array:
    return pa.array(values, from_pandas=True).cast(pa.string()).fill_null("")


def _months(months: np.ndarray, form: str) -> pa.Array:
    first = months.min()
    dates = (np.arange(first, months.max() + 1) - 12 * 1970).astype("datetime64[M]")
    return pa.array(pd.DatetimeIndex(dates).strftime(form)).take(months - first)


def _append(path: Path, fields: dict, width: int) -> Path:
    lines = pc.binary_join_element_wise(*(fields.get(n, "") for n in range(1, width + 1)), "|")
    options = csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
    with path.open("ab") as stream:
        csv.write_csv(pa.table({"line": lines}), stream, options)
    return path
