"""A first pass over a loan file, which gathers the evidence for how to read it."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from hazards.errors import InputError, listing
from hazards.panel.loan_table import LONGEST_TERM_YEARS
from pipelines.readers.loan_columns import DATES, name_columns
from pipelines.readers.loan_sample import open_loans
from pipelines.readers.values.cells import MISSING, NO_VALUE, Cells, among, matching, tidy
from pipelines.readers.values.dates import order_evidence
from pipelines.readers.values.fractions import LTV, RATE
from pipelines.readers.values.numbers import both_readings, mark_evidence
from pipelines.study.loans import Loans

FRACTIONS = {"note_rate": RATE, "ltv": LTV}
MOST_LABELS = 300
"""A column with more distinct texts than this is not one of states."""


def survey_loans(file: Path, spec: Loans) -> dict[str, Any]:
    """Counts of what each column holds, as JSON, from one streaming pass."""
    table = open_loans(file, spec)
    positions, notes = name_columns(table, spec)
    dates: dict[str, Any] = {name: None for name in DATES if name in positions}
    columns = {
        name: Evidence(name) for name in positions if name not in (*DATES, "loan_id", "status")
    }
    unnamed = {i for i in range(len(table.names)) if not table.names[i]}
    rows, open_ended, warnings = 0, 0, []
    for batch in table.batches():
        rows += len(batch.lines)
        for name in dates:
            cells = Cells.of(batch.columns[positions[name]])
            dates[name] = order_evidence(cells, dates[name])
            if name == "end_date":
                open_ended += int(cells.counts[among(cells.texts, NO_VALUE)].sum())
        for name, evidence in columns.items():
            evidence.add(Cells.of(batch.columns[positions[name]]))
        for position in sorted(unnamed):
            if not among(tidy(batch.columns[position]), MISSING).all():
                unnamed.remove(position)
                warnings.append(f"{file.name}: column {position + 1} has no name and is not read.")
    if not rows:
        raise InputError(f"{file.name} has a header and no loans. Export it again, or remove it.")
    return {
        "file": file.name,
        "rows": rows,
        "delimiter": table.delimiter,
        "positions": [[name, position] for name, position in positions.items()],
        "dates": dates,
        "open_ended": open_ended,
        "columns": {name: evidence.summary() for name, evidence in columns.items()},
        "notes": [*table.notes, *notes],
        "warnings": [*table.warnings, *warnings],
    }


class Evidence:
    """What one column holds, added up over batches."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.counts: Counter[str] = Counter()
        self.marks: dict[str, Any] = {".": 0, ",": 0, "either": None}
        self.votes: dict[str, Counter[str]] = {".": Counter(), ",": Counter()}
        self.labels: set[str] | None = set()

    def add(self, cells: Cells) -> None:
        readings = both_readings(cells.texts)
        words = readings["."].unreadable & readings[","].unreadable
        missing = among(cells.texts, NO_VALUE)
        kinds = {
            "numbers": ~words & ~missing,
            "words": words,
            "missing": missing,
            "percents": readings["."].percent | readings[","].percent,
            "accounting": ~words & ~missing & matching(cells.texts, r"[(]|\d[^\deE]*-"),
            # Leading zeros, or more digits than a float keeps.
            "codes": matching(cells.texts, r"^(0\d+|\d{16,})$"),
        }
        if words.any():
            kinds["measures"] = words & matching(cells.texts, r"^-?\d[\d.,]* ?[^\d.,]+$")
        for kind, chosen in kinds.items():
            self.counts[kind] += int(cells.counts[chosen].sum())
        marks = mark_evidence(cells, readings)
        self.marks = {
            **{mark: self.marks[mark] + marks[mark] for mark in ".,"},
            "either": self.marks["either"] or marks["either"],
        }
        for mark, numbers in readings.items():
            if self.name in FRACTIONS:
                self.votes[mark].update(FRACTIONS[self.name].votes(numbers, cells.counts))
            elif self.name == "term_months":
                short = numbers.values <= LONGEST_TERM_YEARS
                self.votes[mark]["years"] += int(cells.counts[short].sum())
                self.votes[mark]["months"] += int(
                    cells.counts[~short & ~np.isnan(numbers.values)].sum()
                )
        if self.labels is not None:
            self.labels.update(cells.texts.filter(~missing)[: MOST_LABELS + 1].to_pylist())
            if len(self.labels) > MOST_LABELS:
                self.labels = None

    def summary(self) -> dict[str, Any]:
        return {
            "measures": 0,
            **self.counts,
            "marks": self.marks,
            "votes": {mark: dict(votes) for mark, votes in self.votes.items()},
            "labels": None if self.labels is None else sorted(self.labels),
        }


def accounting_notes(file: str, columns: dict[str, dict[str, Any]]) -> list[str]:
    """A note on those of these columns of numbers whose negatives have no leading minus."""
    names = [name for name, column in columns.items() if column["accounting"]]
    if not names:
        return []
    return [f"{file}: brackets or a trailing minus mark a negative in {listing(names)}."]
