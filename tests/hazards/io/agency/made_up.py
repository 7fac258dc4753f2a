"""Made-up loans in the agencies' layouts, and what the loans stage stored of them."""

import json

import numpy as np
import pandas as pd

from benchmarks.agency_writer import agency_ids, write_agency
from pipelines.running.store import MANIFEST

FREDDIE, JANUARY = "freddie-2023", 12 * 2010
OPEN = ("0 " * 12, 0)
CURED, FORBORNE = ("0 1 2 3 4 5 6 0 0", 1), ("0 1 2f 3f 4f 5f 6f 7 RA RA", 9)


def write(folder, lives, layout=FREDDIE, start=0, period="1976Q1", **terms):
    """Loans of January 2010. A life is its monthly statuses ("." no record, "f" forborne), code."""
    rows = [
        (n, JANUARY + age, mark.strip("f"), 1e5 - age, code * (age == len(life.split()) - 1), mark)
        for n, (life, code) in enumerate(lives)
        for age, mark in enumerate(life.split())
        if mark != "."
    ]
    names = ["loan", "month", "delinquency", "balance", "code", "plan"]
    records = pd.DataFrame(rows, columns=names)
    records["plan"] = np.where(records["plan"].str.endswith("f"), "F", "")
    ids = agency_ids(len(lives), layout, start)
    loans = pd.DataFrame({"loan_id": ids, "origination_date": pd.Timestamp("2010-01"), **terms})
    return write_agency(folder / "in", layout, loans, records, period)


def stored(folder, kind=""):
    files = sorted((folder / "data/s/loans" / kind).glob("*.parquet"))
    return pd.concat(map(pd.read_parquet, files), ignore_index=True)


def ends(folder):
    return [f"{loan.status} {loan.end_date.month}" for loan in stored(folder).itertuples()]


def notes(folder):
    return " ".join(json.loads((folder / "data/s/loans" / MANIFEST).read_text())["notes"])


def rewrite(file, change):
    file.write_bytes(b"".join(change(file.read_bytes().splitlines(keepends=True))))


def edit(file, fields, lines=slice(None)):
    """Put `fields`, by their positions from 1, in some lines. A new position is appended."""
    rows = [line.split("|") for line in file.read_text().splitlines()]
    for row in rows[lines] if isinstance(lines, slice) else [rows[lines]]:
        for position, value in fields.items():
            row[position - 1 : position] = [str(value)]
    file.write_text("".join("|".join(row) + "\n" for row in rows))
