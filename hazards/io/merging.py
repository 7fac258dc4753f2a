"""The analyst's own file, merged by loan or by loan and quarter, and how well it matches.

The file is held whole. The loans or the panel's rows are matched a partition at a time.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from hazards.compute.arrays import IntArray
from hazards.data.ages import STATUSES
from hazards.data.dates import YEAR, FrameDates
from hazards.data.exclusions import uneven_exclusion
from hazards.data.quarters import quarter_label, quarter_of
from hazards.data.rows import require_columns
from hazards.errors import InputError, listing, suggestion
from hazards.io.files import Log, find_files
from hazards.io.loans.survey import Evidence, further_kind
from hazards.io.options import Merge
from hazards.io.tables.opening import Fields, open_table
from hazards.io.tables.table import Table
from hazards.io.text import as_state, counted, quoted, snake_case
from hazards.panel.loan_table import panel_names, status_key

ID, QUARTER = "_id", "_quarter"
"""The keys of a file that has been read. Its other columns are those to be merged."""
LEDGER_OPENING = "merge"
"""How the ledger's lines on a merge begin. They count matches, and not loans left out."""
_LOW_MATCH = 0.9
_QUARTERS = 40_000  # more than any quarter's number


@dataclass(frozen=True)
class Match:
    """How a file serves some loans or rows, as plain data.

    `matched` and `unmatched` count them by outcome and, for a dated file, by age. `used` counts
    the file's rows that serve, and `example` is the least id without a match.
    """

    matched: list[list[int]]
    unmatched: list[list[int]]
    used: int
    example: str | None


def read_merged(spec: Merge, key: str, log: Log) -> pd.DataFrame:
    """The file's `ID`, any `QUARTER`, and its columns. `key` names the section in messages."""
    files = [_open(path, spec, key) for path in find_files(spec.path, f"{key}.path")]
    names = [name[1:] for name in files[0].columns if name.startswith("+")]
    for file in files:
        if file.columns.keys() != files[0].columns.keys():
            raise InputError(
                f"{file.file} and {files[0].file} have different columns. List those that both "
                f"have in {key}.columns."
            )
    require_columns(spec.types, names, f"{key}.types")
    kinds = {name: _kind(name, files, spec, key, log) for name in names}
    table = pd.concat([_parsed(file, kinds) for file in files], ignore_index=True)
    _refuse_duplicates(table, files, key)
    for file in files:
        log.notes += file.table.notes
        log.warnings += file.table.warnings
    for kind, words in (("number", "numbers"), ("text", "text"), ("state", "US states")):
        if own := [name for name in names if kinds[name] == kind]:
            log.notes.append(f"{spec.path.name}: read as {words}: {listing(own, most=40)}.")
    return table


def _open(path: Path, spec: Merge, key: str) -> Fields:
    """A file's keys, and each column to be merged under its name after a +."""
    headings = {ID: spec.on} | ({"date": spec.date} if spec.date else {})
    if isinstance(spec.columns, dict):
        wanted = list(spec.columns.items())
    else:
        wanted = [(snake_case(heading), heading) for heading in spec.columns or ()]
    table = open_table(path, spec, key, [*headings.values(), *(own for _, own in wanted)])
    positions = {
        name: _position(table, heading, f"{key}.{'on' if name == ID else name}")
        for name, heading in headings.items()
    }
    keys = set(positions.values())
    further = [(name, _position(table, heading, f"{key}.columns")) for name, heading in wanted]
    if spec.columns is None:
        others = [place for place in range(len(table.names)) if place not in keys]
        further = [(snake_case(table.names[place]), place) for place in others]
    for name, position in further:
        if not name:
            table.warnings.append(
                f"{path.name}: column {position + 1} has no name and is not read."
            )
        elif positions.setdefault(f"+{name}", position) != position:
            raise InputError(
                f"{path.name}: two columns would both be named {name}. Rename one in the file, or "
                f"in {key}.columns."
            )
        elif name != table.names[position].lower():
            table.notes.append(f"{path.name}: {table.names[position]} is read as {name}.")
    if len(positions) == len(headings):
        raise InputError(f"{path.name} has no column to merge besides its keys. Add one.")
    return Fields(table, positions, spec, key)


def _position(table: Table, heading: str, key: str) -> int:
    if not any(table.names):
        raise InputError(f"{table.path.name} has no header. Add a row that names the columns.")
    if (position := table.find(heading)) is None:
        raise InputError(
            f"{table.path.name} has no column {heading}. "
            f"{suggestion(heading, filter(None, table.names))} Name it in {key}."
        )
    return position


def _kind(name: str, files: Sequence[Fields], spec: Merge, key: str, log: Log) -> str:
    evidence = Evidence(name)
    for file in files:
        evidence.add(file.columns[f"+{name}"])
    held = evidence.summary()
    kind = further_kind(name, [held], spec.types.get(name))
    is_mixed = held["numbers"] or 2 * held["measures"] > held["words"]
    if kind == "text" and name not in spec.types and is_mixed and not held["codes"]:
        log.warnings.append(
            f"{spec.path.name}: {name} mixes numbers and words and is read as text. "
            f'Set {key}.types.{name} = "text" or "number" to say which it is.'
        )
    if kind == "number" and held["percents"]:
        notes = log.warnings if held["percents"] < held["numbers"] else log.notes
        notes.append(f"{spec.path.name}: {name} has percent signs, and 45% is read as 45.")
    return kind


def _parsed(file: Fields, kinds: dict[str, str]) -> pd.DataFrame:
    columns: dict[str, np.ndarray] = {ID: file.labels(ID)}
    file.refuse(columns[ID] == "", ID, "is no loan's id", "Give each row one, or remove them.")
    if "date" in file.columns:
        dates = file.dates()
        is_vague = np.isnat(dates.start) | (dates.span == YEAR)
        file.refuse(is_vague, "date", "tells no quarter", "Give each row a day, month or quarter.")
        columns[QUARTER] = quarter_of(dates.start)
    numeric = [f"+{name}" for name, kind in kinds.items() if kind == "number"]
    numbers = dict(zip(numeric, file.numbers(*numeric), strict=True))
    for name, kind in kinds.items():
        if kind == "number":
            columns[name] = numbers[f"+{name}"].values
        else:
            labels = file.columns[f"+{name}"].labels(as_state if kind == "state" else None)
            columns[name] = labels.to_numpy(zero_copy_only=False)
    return pd.DataFrame(columns)


def _refuse_duplicates(table: pd.DataFrame, files: Sequence[Fields], key: str) -> None:
    keys = table.filter([ID, QUARTER])
    repeated = keys.duplicated().to_numpy()
    if not repeated.any():
        return
    later = int(repeated.argmax())
    earlier = int((keys == keys.iloc[later]).all(axis=1).argmax())
    owners = np.repeat(np.arange(len(files)), [len(file.lines) for file in files])
    lines = np.concatenate([file.lines for file in files])
    cause = f"loan {quoted(table[ID][later])} is a duplicate"
    remedy = f"Keep one row for each loan. If the rows are dated, name their dates in {key}.date."
    if QUARTER in table:
        cause += f" in {quarter_label(table[QUARTER][later])}"
        remedy = "Keep one row for each loan and quarter. Of monthly rows, keep one or their mean."
    cause += f" of line {lines[earlier]} in {files[owners[earlier]].file}"
    raise files[owners[later]].table.refusal(lines[later], cause, int(repeated.sum()), remedy)


def merged_names(columns: Collection[str]) -> list[str]:
    """Of the columns of a file that has been read, those to be merged."""
    return [name for name in columns if name not in (ID, QUARTER)]


def ids_as_text(ids: pd.Series) -> tuple[IntArray, pd.Index]:
    """Each row's place among the distinct ids, and those as a file has them: 007 is not 7."""
    codes, distinct = pd.factorize(ids, use_na_sentinel=False)
    plain = pd.Index(np.asarray(distinct))
    texts = plain.astype(str)
    return codes, texts.str.removesuffix(".0") if pd.api.types.is_float_dtype(plain) else texts


def merge_rows(rows: pd.DataFrame, table: pd.DataFrame, key: str) -> tuple[pd.DataFrame, Match]:
    """Every one of the loans or panel rows, in its order, with the columns of `read_merged`."""
    names = merged_names(table.columns)
    is_panel = {"age", "event"} <= set(rows.columns) or "origination_date" not in rows
    kept_for_the_panel = ("quarter", "event") if is_panel else panel_names(names)
    for name in names:
        if name in rows or name in kept_for_the_panel:
            raise InputError(
                f"{key}: the panel already has a column {name}. Leave it out of {key}.columns, "
                f'or rename it there, as in {{ my_{name} = "{name}" }}.'
            )
    loan, ids = ids_as_text(rows["loan_id"])
    distinct = ids.unique()
    ours, theirs = distinct.get_indexer(ids)[loan], distinct.get_indexer(table[ID])
    known = np.flatnonzero(theirs >= 0)
    if QUARTER in table:
        ours = ours * _QUARTERS + _quarters_of(rows, key)
        theirs = theirs * _QUARTERS + table[QUARTER].to_numpy()
    places = np.append(known, -1)[pd.Index(theirs[known]).get_indexer(ours)]

    added = {}
    for name in names:
        values = pd.api.extensions.take(table[name].to_numpy(), places, allow_fill=True)
        added[name] = pd.Categorical(values) if is_panel and values.dtype == object else values
    merged = pd.DataFrame({**dict(rows.items()), **added}, rows.index, copy=False)
    return merged, _match(rows, loan, ids, places, QUARTER in table)


def _quarters_of(rows: pd.DataFrame, key: str) -> IntArray:
    if "quarter" in rows:
        dates = FrameDates.of(rows["quarter"], f"{key} is dated, and the panel's quarter")
        if not np.any(np.isnat(dates.start) | (dates.span == YEAR)):
            return quarter_of(dates.start)
    raise InputError(
        f"{key} is dated, so it needs a panel with a column quarter, and a date such as 2006Q1 on "
        "every row. Add that, or merge by loan alone."
    )


def _match(
    rows: pd.DataFrame, loan: IntArray, ids: pd.Index, places: IntArray, dated: bool
) -> Match:
    outcome, age = np.zeros((2, len(rows)), dtype=np.int64)
    if "event" in rows:
        outcome = np.select([rows["event"] == 1, rows["event"] == 2], [1, 2])
    elif "status" in rows:
        codes, texts = pd.factorize(rows["status"], use_na_sentinel=False)
        events = pd.Index(STATUSES).get_indexer([status_key(str(text)) for text in texts])
        outcome = np.maximum(events, 0)[codes]
    found = places >= 0
    example = min(ids[np.unique(loan[~found])], default=None)
    if not dated:  # each loan counts once
        by_loan = pd.DataFrame({"outcome": outcome, "found": found}).groupby(loan).max()
        outcome, found = by_loan["outcome"].to_numpy(), by_loan["found"].to_numpy()
        age = np.zeros_like(outcome)
    elif "age" in rows:
        age = pd.to_numeric(rows["age"], errors="coerce").fillna(0).clip(0, 30_000).to_numpy(int)
    counts = np.zeros((2, len(STATUSES), age.max(initial=0) + 1), dtype=np.int64)
    np.add.at(counts, (found.astype(int), outcome, age), 1)
    used = len(np.unique(places[places >= 0]))
    return Match(counts[1].tolist(), counts[0].tolist(), used, example)


def report_matches(
    matches: Sequence[Match], spec: Merge, key: str, file_rows: int, first_id: str, log: Log
) -> None:
    """Put the match rate in the ledger, and warn if it is low or depends on the outcome."""
    counts = np.zeros((2, len(STATUSES), max(len(one.matched[0]) for one in matches)), dtype=int)
    for one in matches:
        counts[:, :, : len(one.matched[0])] += np.array([one.matched, one.unmatched])
    matched, unmatched = counts.sum(axis=(1, 2)).tolist()
    total, unit = matched + unmatched, "panel row" if spec.date else "loan"
    share = np.floor(1000 * matched / max(total, 1)) / 1000  # so that 100% means all
    unused = file_rows - sum(one.used for one in matches)
    opening = key.replace(".", " ", 1)
    log.ledger[f"{opening}: {unit}s matched, {share:.1%} (none is left out)"] = matched
    log.ledger[f"{opening}: {unit}s without a match, kept with missing values"] = unmatched
    log.ledger[f"{opening}: rows of the file that match no {unit}"] = unused
    rate = f"{spec.path.name} matches {matched:,} of {counted(total, unit)} ({share:.1%})"
    log.notes.append(f"{key}: {rate}. Of its {counted(file_rows, 'row')}, {unused:,} are unused.")
    if unmatched and share < _LOW_MATCH:
        example = min(one.example for one in matches if one.example is not None)
        log.warnings.append(
            f"{key}: {rate}. The others, such as loan {quoted(example)}, have missing values, and "
            "are left out of any model that needs them. Ids match as text, so 007 is not 7. The "
            f"file's first {spec.on} is {quoted(first_id)}."
        )
    subject = f"{key}: the {counted(unmatched, unit)} without a match"
    if uneven := uneven_exclusion(counts[1], counts[0], subject):
        log.warnings.append(uneven)
