"""What was known of each loan when it was made, under our names and in our units.

Freddie Mac's files give no origination date, but a loan's id names the quarter.
"""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.errors import InputError
from hazards.io.agency.fields import Fields, id_texts, read_fields
from hazards.io.agency.kernels import ID_LENGTH, NO_MONTH
from hazards.io.agency.layouts import Agency, tally
from hazards.io.agency.recognising import AgencyFile
from hazards.panel.loan_table import FIXED

WORKING_COLUMNS = ("key", "origination", "first_payment", "classic_fico")
"""Those of `read_terms` that do not become the loans' columns."""

_YES_NO = {"Y": 1.0, "N": 0.0, "U": None, "9": None}
_OCCUPANCIES = {"P": "primary", "O": "primary", "S": "second_home", "I": "investment"}
_PURPOSES = {"P": "purchase", "C": "cash_out", "N": "no_cash_out", "9": None}
_REFINANCES = {"freddie": {"R": "refinance"}, "fannie": {"R": "no_cash_out", "U": "refinance"}}

USUAL_GAP = 2
"""Months from a note to its first payment."""
LONGEST_GAP = 120
"""A converted or modified loan's first payment can be years late. Past this the id is no date."""
_Q = 27  # in a key, a digit d is d + 1, and the letters follow from 11
_RANGES = """
    AK 995-999  AL 350-369  AR 716-729  AS 967-967  AZ 850-865  CA 900-961  CO 800-816
    CT 060-069  DC 200-200  DC 202-205  DE 197-199  FL 320-349  GA 300-319  GA 398-399
    GU 969-969  HI 967-968  IA 500-528  ID 832-838  IL 600-629  IN 460-479  KS 660-679
    KY 400-427  LA 700-714  MA 010-027  MA 055-055  MD 206-219  ME 039-049  MI 480-499
    MN 550-567  MO 630-658  MP 969-969  MS 386-397  MT 590-599  NC 270-289  ND 580-588
    NE 680-693  NH 030-038  NJ 070-089  NM 870-884  NV 889-898  NY 005-005  NY 063-063
    NY 100-149  OH 430-459  OK 730-749  OR 970-979  PA 150-196  PR 006-007  PR 009-009
    RI 028-029  SC 290-299  SD 570-577  TN 370-385  TX 733-733  TX 750-799  TX 885-885
    UT 840-847  VA 201-201  VA 220-246  VI 008-008  VT 050-054  VT 056-059  WA 980-994
    WI 530-549  WV 247-268  WY 820-831
"""
_PAIRS = [
    f"{state} {prefix:03d}"
    for state, low, high in re.findall(r"(\w\w) (\d+)-(\d+)", _RANGES)
    for prefix in range(int(low), int(high) + 1)
]


def read_terms(fields: Fields) -> pa.Table:
    """One row for each record. Months are numbers, and `key` stands for the id."""
    keys, first_payment = fields.loan_keys(), fields.months("first_payment")
    if fields.layout.agency == "freddie":
        origination = origination_months(keys, first_payment)
    else:
        origination = fields.months("origination")

    def number(name: str, sentinel: float = np.nan) -> FloatArray:
        values = fields.numbers(name)
        return np.where(values == sentinel, np.nan, values)

    def share(name: str, sentinel: float = 999) -> FloatArray:
        return (number(name, sentinel) / 100).round(12)

    def flag(name: str, blank: float | None = None) -> pa.Array:
        return fields.coded(name, {**_YES_NO, "": blank}, pa.float64())

    freddie = fields.layout.agency == "freddie"
    fico, insurance = number("fico", 9999), share("mortgage_insurance")
    classic_fico = np.where(np.isnan(fico), number("classic_fico", 9999), np.nan)
    if not freddie:
        insurance[np.isnan(fields.numbers("mortgage_insurance"))] = 0
    purposes = _PURPOSES | _REFINANCES[fields.layout.agency]
    columns = {
        "key": keys,
        "line": fields.lines,
        "origination": origination,
        "first_payment": first_payment,
        "note_rate": share("note_rate", np.nan),
        "ltv": share("ltv"),
        "term_months": number("term_months"),
        "state": fields.labels("state"),
        "msa": read_msa(fields),
        "zip3": _read_zip3(fields),
        "amount": number("amount"),
        "fico": np.where(np.isnan(fico), classic_fico, fico),
        "classic_fico": classic_fico,
        "dti": share("dti"),
        "combined_ltv": share("combined_ltv"),
        "mortgage_insurance": insurance,
        "units": number("units", 99),
        "borrowers": number("borrowers", 99),
        "occupancy": fields.coded("occupancy", _OCCUPANCIES | {"U": None, "9": None}, pa.string()),
        "purpose": fields.coded("purpose", purposes, pa.string()),
        "property_type": fields.labels("property_type", lambda text: text.removeprefix("99")),
        "channel": fields.labels("channel", lambda text: text.removeprefix("9")),
        "seller": fields.labels("seller"),
        "first_time_buyer": flag("first_time_buyer"),
        "prepayment_penalty": flag("prepayment_penalty"),
        "high_balance": flag("high_balance", 0.0 if freddie else None),
    }
    if freddie:
        columns["vantage_score"] = number("vantage_score", 9999)
        replaces = fields.keys("replaced_loan") != 0
        known = "replaced_loan" in fields.positions
        columns["relief_refinance"] = np.where(known, replaces, np.nan)
    else:
        columns["co_borrower_fico"] = number("co_borrower_fico", 9999)
    products = {"FRM": FIXED, "ARM": "adjustable_rate"}
    product = fields.coded("amortisation", products, pa.string())
    interest_only = pc.equal(flag("interest_only").fill_null(0), 1)
    both = pc.if_else(pc.equal(product, FIXED), "interest_only", "adjustable_interest_only")
    columns["product"] = pc.if_else(interest_only, both, product)
    columns["margin"] = share("margin", np.nan)
    return pa.table({name: pa.array(values, from_pandas=True) for name, values in columns.items()})


def check_terms(terms: pa.Table, agency: Agency) -> Counter[str]:
    """How well the dates and places agree, and how many loans were read in a special way."""
    keys, made, first_payment = (
        terms[name].fill_null(NO_MONTH).to_numpy()
        for name in ("key", "origination", "first_payment")
    )
    dated = (made != NO_MONTH) & (first_payment != NO_MONTH)
    gap = first_payment - made
    usual = (gap >= 1) & (gap <= 3)
    if agency == "freddie":
        held = in_quarter_of_id(keys, made)
        counts = tally("date_id", dated, held & usual)
        counts["redated"] = int((dated & held & (gap > 6)).sum())
        counts["undated_ids"] = int((dated & ~held).sum())
    else:
        counts = tally("date_payment", dated, usual)
    placed = pc.and_(terms["zip3"].is_valid(), terms["state"].is_valid()).to_numpy()
    counts += tally("zip", placed, lies_in_state(terms["zip3"], terms["state"]))
    counts["classic_fico"] = len(terms) - terms["classic_fico"].null_count
    return counts


def _read_zip3(fields: Fields) -> pa.Array:
    """From three digits or five, either of which may have lost its leading zeros."""
    zip3 = fields.labels(
        "zip3", lambda text: _digits(text, 3 if len(text.removesuffix(".0")) <= 3 else 5)[:3]
    )
    # Without its leading zeros, Puerto Rico's 00600 looks like Illinois's 600.
    islands = pc.is_in(fields.labels("state"), pa.array(["PR", "VI"]))
    shortened = pc.and_(islands, pc.ends_with(zip3, "00"))
    return pc.if_else(shortened, pc.utf8_reverse(zip3), zip3)


def read_msa(fields: Fields) -> pa.Array:
    return fields.labels("msa", lambda text: _digits(text, 5))


def _digits(text: str, width: int) -> str:
    """A code with its leading zeros, or nothing if it is all zeros."""
    text = text.removesuffix(".0")
    return text.zfill(width) if text.strip("0") else ""


class Originations:
    """An origination file, to be looked up by loan. Its ids and one date are held in memory."""

    def __init__(self, file: AgencyFile, spill: IO[bytes], most_blocks: int | None) -> None:
        self._spill = spill
        self._places, keys, first_payments = [0], [], []
        for fields in islice(read_fields(file), most_blocks):
            terms = read_terms(fields)
            self._schema = terms.schema
            keys.append(terms["key"].to_numpy().copy())
            first_payments.append(terms["first_payment"].to_numpy().copy())
            spill.write(terms.to_batches()[0].serialize())
            self._places.append(spill.tell())
        self._first_rows = np.cumsum([0, *map(len, keys)])
        self.keys, self.first_payments = np.concatenate(keys), np.concatenate(first_payments)
        self._order = np.argsort(self.keys, kind="stable")
        self._sorted = self.keys[self._order]
        if (twice := np.flatnonzero(np.diff(self._sorted) == 0)).size:
            both = self.take(self._order[twice[0] : twice[0] + 2])
            raise InputError(
                f"{file.member}, line {both['line'][1]}: duplicate loan_id "
                f"{id_texts(self._sorted[twice[:1]])[0]}, also on line {both['line'][0]} "
                f"({len(twice):,} such rows). Download the file again."
            )

    def find(self, keys: IntArray) -> IntArray:
        """Each loan's row, or -1."""
        at = np.searchsorted(self._sorted, keys).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[at] == keys, self._order[at], -1)

    def take(self, rows: IntArray) -> pa.Table:
        blocks = np.searchsorted(self._first_rows, rows, side="right") - 1
        pieces = []
        for block in np.unique(blocks):
            self._spill.seek(self._places[block])
            stored = self._spill.read(self._places[block + 1] - self._places[block])
            batch = pa.ipc.read_record_batch(pa.py_buffer(stored), self._schema)
            pieces.append(batch.take(rows[blocks == block] - self._first_rows[block]))
        back = np.argsort(np.argsort(blocks, kind="stable"))
        return pa.Table.from_batches(pieces, self._schema).take(back)


@contextmanager
def open_originations(
    file: AgencyFile, scratch: Path, most_blocks: int | None = None
) -> Iterator[Originations]:
    with TemporaryFile(dir=scratch) as spill:
        yield Originations(file, spill, most_blocks)


def origination_months(keys: IntArray, first_payment: IntArray) -> IntArray:
    """The first payment less two months, held inside the id's quarter where that can be true."""
    usual = first_payment - USUAL_GAP
    start = _quarter_starts(keys, first_payment)
    possible = (start != NO_MONTH) & (start <= first_payment) & (usual <= start + LONGEST_GAP)
    months = np.where(possible, np.clip(usual, start, start + 2), usual)
    return np.where(first_payment == NO_MONTH, NO_MONTH, months).astype(np.int32)


def in_quarter_of_id(keys: IntArray, months: IntArray) -> BoolArray:
    start = _quarter_starts(keys, months)
    return (start <= months) & (months <= start + 2)


def _quarter_starts(keys: IntArray, near: IntArray) -> IntArray:
    """The first month of the quarter in F06Q1... or the older F106Q1..., in `near`'s century."""
    marks = [keys // 37 ** (ID_LENGTH - 1 - place) % 37 for place in range(6)]
    older = marks[4] == _Q
    tens, units, letter, quarter = (np.where(older, marks[n + 1], marks[n]) for n in range(1, 5))
    tens, units, quarter = tens - 1, units - 1, quarter - 1
    dated = (letter == _Q) & (tens <= 9) & (units <= 9) & (quarter >= 1) & (quarter <= 4)
    month = 12 * (10 * tens + units) + 3 * (quarter - 1)
    century = 1200 * ((near - month + 600) // 1200)
    return np.where(dated, century + month, NO_MONTH)


def lies_in_state(zip3: pa.Array, state: pa.Array) -> BoolArray:
    """False where either is missing.

    >>> lies_in_state(pa.array(["436", "004"]), pa.array(["OH", "OH"])).tolist()
    [True, False]
    """
    pairs = pc.binary_join_element_wise(state, zip3, " ")
    found: BoolArray = pc.is_in(pairs, pa.array(_PAIRS)).to_numpy(zero_copy_only=False)
    return found
