"""A performance file's monthly records, in batches of whole loans."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from hazards.arrays import IntArray
from hazards.errors import InputError
from pipelines.readers.agency.fields import Fields, id_texts, read_fields
from pipelines.readers.agency.losses import exit_figures
from pipelines.readers.agency.recognising import AgencyFile
from pipelines.readers.agency.terms import read_msa, read_terms

BATCH_RECORDS = 1_000_000
MOST_RECORDS = 1200

PAYOFF, NOTE_SALE, REPERFORMING_SALE = 1, 15, 16
CREDIT_EXITS = (2, 3, 9, NOTE_SALE)
_CODES = (PAYOFF, *CREDIT_EXITS, 6, REPERFORMING_SALE, 96)
_FORBEARANCE = 16 * 37**11  # the key of "F"


@dataclass(frozen=True)
class Records:
    """Monthly columns, and the further fields of the records that begin or end a loan.

    `heads` and `exits` have the `line` of their record.
    """

    columns: dict[str, np.ndarray]
    heads: pa.Table
    exits: pa.Table

    def __len__(self) -> int:
        return len(self.columns["key"])

    @classmethod
    def join(cls, pieces: list[Self]) -> Self:
        return cls(
            {name: np.concatenate([p.columns[name] for p in pieces]) for name in pieces[0].columns},
            pa.concat_tables([piece.heads for piece in pieces]),
            pa.concat_tables([piece.exits for piece in pieces]),
        )

    def between(self, start: int, end: int) -> Self:
        columns = {name: values[start:end] for name, values in self.columns.items()}
        lines = [columns["line"][0], columns["line"][-1] + 1]
        tables = [
            table[slice(*np.searchsorted(table["line"].to_numpy(), lines))]
            for table in (self.heads, self.exits)
        ]
        return type(self)(columns, *tables)


def run_starts(keys: IntArray) -> IntArray:
    """Where each loan's records begin, and after them the number of records."""
    return np.concatenate([[0], np.flatnonzero(keys[1:] != keys[:-1]) + 1, [len(keys)]])


def read_records(file: AgencyFile, most_loans: int) -> Iterator[Records]:
    """Batches in the file's order, of `most_loans` loans or about `BATCH_RECORDS` records."""
    waiting: list[Records] = []
    loans = records = 0
    for fields in read_fields(file):
        waiting.append(_parse(fields, waiting[-1].columns["key"][-1] if waiting else 0))
        loans, records = loans + len(waiting[-1].heads), records + len(fields)
        if loans > most_loans or records > BATCH_RECORDS:
            *whole, rest = _batches(file, Records.join(waiting), most_loans, final=False)
            waiting, loans, records = [Records.join([rest])], len(rest.heads), len(rest)
            yield from whole
    if waiting:
        yield from _batches(file, Records.join(waiting), most_loans, final=True)


def _batches(file: AgencyFile, records: Records, most_loans: int, final: bool) -> list[Records]:
    """Unless it is `final`, the last batch has the last loan, which may go on."""
    starts = run_starts(records.columns["key"])
    if (long := np.diff(starts) > MOST_RECORDS).any():
        row = starts[np.argmax(long)]
        raise InputError(
            f"{file.member}, line {records.columns['line'][row]}: loan "
            f"{id_texts(records.columns['key'][[row]])[0]} has more than {MOST_RECORDS:,} "
            "monthly records. Download the file again."
        )
    cuts = list(starts[:-1:most_loans])
    if not final and len(cuts) == 1:
        cuts.append(starts[-2])
    return [records.between(*ends) for ends in zip(cuts, [*cuts[1:], len(records)], strict=True)]


def _parse(fields: Fields, previous_key: int) -> Records:
    keys, codes = fields.loan_keys(), fields.numbers("zero_balance_code")
    ending = np.flatnonzero(~np.isnan(codes))
    exits = fields.take(ending)
    known = ", ".join(f"{code:02d}" for code in sorted(_CODES))
    exits.refuse(
        ~np.isin(codes[ending], _CODES), "zero_balance_code", f"is an unknown code (known: {known})"
    )
    code = np.zeros(len(fields), np.int8)
    code[ending] = codes[ending]
    columns = {
        "key": keys,
        "line": fields.lines,
        "month": fields.months("month", required=True),
        "delinquency": fields.delinquencies(),
        "balance": fields.numbers("balance"),
        "code": code,
        "forborne": fields.keys("assistance") == _FORBEARANCE,
    }
    first = fields.take(run_starts(keys)[int(keys[0] == previous_key) : -1])
    if fields.layout.role == "single":
        heads = read_terms(first)
    else:
        heads = pa.table({"line": first.lines, "msa": read_msa(first)})
    return Records(columns, heads, pa.table({"line": exits.lines, **exit_figures(exits)}))
