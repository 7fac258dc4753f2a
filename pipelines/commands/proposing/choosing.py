"""Which of a folder's files a study uses, and for what."""

import os
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import pyarrow as pa

from hazards.data.ages import RiskWindows
from hazards.data.quarters import quarter_label
from hazards.errors import InputError
from hazards.io.files import find_files
from hazards.io.loans.rows import read_batches
from hazards.io.loans.survey import SampledLoans, plan_loans, survey_loans
from hazards.io.options import Loans
from hazards.io.text import postal_code
from hazards.market.series import area_key
from hazards.panel.building import COMPUTED_COLUMNS
from hazards.panel.loan_table import FIELDS
from pipelines.commands.proposing.downloads import Download, recognise

MOST_FILES = 2_000
_LOAN_KINDS = ("table", "freddie", "fannie")
_AGENCY_LEVELS = ("state", "msa", "zip3")
# Nearly any column of numbers lies among codes as dense as these, so its name has to agree.
_DENSE_CODES = {"zip3": "zip|postal", "zip": "zip|postal", "county": "county|fips"}


@dataclass
class Proposal:
    loans: Download | None = None
    payments: Download | None = None
    """The table for `loans.history`."""
    fit: Download | None = None
    """The saved fit that projects a tape."""
    rate: Download | None = None
    house_prices: list[Download] = field(default_factory=list)
    """The index, and then any on which it falls back."""
    series: dict[str, Download] = field(default_factory=dict)
    scenarios: Download | None = None
    history: Download | None = None
    by: dict[Path, str] = field(default_factory=dict)
    """The loans' column that holds each regional file's areas."""
    area: dict[Path, str] = field(default_factory=dict)
    """The nation's label in each regional file whose other areas the loans do not name."""
    unused: dict[Path, str] = field(default_factory=dict)
    problem: str | None = None
    """Why the loans cannot be read without further keys."""
    values: dict[str, set[str]] = field(default_factory=dict)
    span: tuple[int, ...] = ()
    """The loans' first origination, and their first and last quarters at risk."""

    @property
    def is_tape(self) -> bool:
        return bool(self.loans and self.loans.as_of)


def propose(folder: Path) -> Proposal:
    proposal, found = Proposal(), []
    for file in _files_in(folder):
        try:
            found.append(recognise(file))
        except InputError as error:
            proposal.unused[file] = " ".join(str(error).split())
    found = _grouped(found, proposal)
    supervisory = [item for item in found if item.kind in ("scenarios", "history")]
    loans = [item for item in found if item.kind in _LOAN_KINDS]
    panels = [item for item in found if item.kind == "panel"]
    if panels and not loans:
        proposal.loans = max(panels, key=_size)
        others = [item.path for item in found if item is not proposal.loans]
        proposal.unused |= dict.fromkeys(others, "A study of a ready panel reads nothing else.")
        return proposal
    _choose_scenarios(supervisory, proposal)
    found = [item for item in found if item not in supervisory]
    for item in panels:
        found.remove(item)
        proposal.unused[item.path] = "It is a ready panel, and the study builds one from the loans."
    if loans:
        proposal.loans = max(loans, key=lambda item: (not item.as_of, item.as_of, _size(item)))
        _look_at_loans(proposal, proposal.loans)
    for item in loans:
        if item is not proposal.loans:
            rival = "has a history, or a later date" if item.as_of else "is larger"
            proposal.unused[item.path] = f"A study has one set of loans, and another {rival}."
    fits = [item for item in found if item.kind == "fit"]
    _choose_fit(fits, proposal)
    payments = [item for item in found if item.kind == "payments"]
    _choose_payments(payments, proposal)
    found = [item for item in found if item not in (*payments, *fits)]
    market = [item for item in found if item not in loans and _joins(item, proposal)]
    for item in sorted(market, key=lambda item: _preference(item, proposal)):
        if reason := _place(item, proposal):
            proposal.unused[item.path] = reason
    return proposal


def _choose_fit(items: list[Download], proposal: Proposal) -> None:
    reason = "Name it as the model of a projection."
    if items and proposal.is_tape:
        proposal.fit = min(items, key=lambda item: "approved" not in item.path.name.lower())
    unused = (item for item in items if item is not proposal.fit)
    proposal.unused |= {item.path: f"It is {item.what}. {reason}" for item in unused}


def _choose_payments(items: list[Download], proposal: Proposal) -> None:
    reason = "loans.history needs a table with one row a loan beside it."
    if items and proposal.loans and proposal.loans.kind == "table" and not proposal.is_tape:
        proposal.payments = max(items, key=_size)
        reason = "Another is larger. If they are parts of one, move them to a folder of their own."
    unused = (item for item in items if item is not proposal.payments)
    proposal.unused |= {item.path: f"It is {item.what}. {reason}" for item in unused}


def _choose_scenarios(items: list[Download], proposal: Proposal) -> None:
    """Take the latest year's scenarios that have their history."""
    histories = {i.quarters[1] + 1: i for i in items if i.quarters and i.kind == "history"}
    years = defaultdict(list)
    for item in items:
        if item.quarters and item.kind == "scenarios":
            years[item.quarters[0]].append(item)
    used, reason = [], "A projection takes one year's scenarios, with the history that they follow."
    if starts := histories.keys() & years.keys():
        chosen, history = years[max(starts)], histories[max(starts)]
        path = _path_of(chosen) if len(chosen) > 1 else chosen[0].path
        if path := path or _path_of([*chosen, history]):
            proposal.scenarios, proposal.history = replace(chosen[0], path=path), history
            used = [*chosen, history]
        else:
            reason = "Move one year's domestic scenarios and history to a folder of their own."
    proposal.unused |= {i.path: f"It is {i.what}. {reason}" for i in items if i not in used}


def _preference(item: Download, proposal: Proposal) -> tuple[bool, bool, bool, int]:
    """Files that cover the loans come first, then published, then local ones, then by rank."""
    national = item.kind != "rate" and item.path not in proposal.by
    return not covers(item, proposal), item.kind == "sales", national, item.rank


def covers(item: Download, proposal: Proposal) -> bool:
    if not item.quarters or not proposal.span:
        return True
    start = proposal.span[0 if item.kind == "house_prices" else 1]
    return item.quarters[0] <= start and item.quarters[1] >= proposal.span[2]


def _files_in(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Name the one that holds your downloads.")
    files = []
    for parent, folders, names in os.walk(folder.resolve()):
        # A folder with a lock holds a study's own output.
        folders[:] = [] if "_lock" in names else [n for n in folders if not n.startswith(".")]
        paths = (Path(parent, n) for n in names if not n.startswith((".", "~$", "_")))
        files += [path for path in paths if path.is_file() and path.suffix != ".toml"]
        if len(files) > MOST_FILES:
            raise InputError(
                f"{folder} holds more than {MOST_FILES:,} files. Name a folder of downloads alone."
            )
    return sorted(files)


def _size(item: Download) -> int:
    return sum(file.stat().st_size for file in find_files(item.path, "loans.path"))


def _grouped(found: list[Download], proposal: Proposal) -> list[Download]:
    """Files that are parts of one input as one download, whose path names just them."""
    groups = defaultdict(list)
    for item in found:
        parts = item.kind in (*_LOAN_KINDS, "panel", "payments") or item.family
        groups[(item.kind, item.family, item.as_of) if parts else item.path].append(item)
    joined = []
    for items in groups.values():
        path = _path_of(items) if len(items) > 1 else None
        if path is None and items[0].family and len(items) > 1:
            reason = "Move this series' files for its areas to a folder of their own."
            proposal.unused |= dict.fromkeys((item.path for item in items), reason)
        elif path is None:
            joined += items
        else:
            first = items[0]
            spans = [item.quarters for item in items if item.quarters]
            joined.append(
                replace(
                    first,
                    path=path,
                    what=f"{len(items)} files such as {first.path.name}: {first.what}",
                    rank=first.rank + 1,
                    areas=frozenset().union(*(item.areas for item in items)),
                    quarters=(min(spans)[0], max(end for _, end in spans)) if spans else None,
                )
            )
    return joined


def _path_of(items: list[Download]) -> Path | None:
    """A folder or glob that names these files and no other, or none that their reader minds."""
    files = sorted(item.path for item in items)
    root, names = Path(os.path.commonpath(files)), [file.name for file in files]
    start = os.path.commonprefix(names)  # noqa: RUF071 (of names, not of paths)
    end = os.path.commonprefix([name[len(start) :][::-1] for name in names])[::-1]  # noqa: RUF071
    initials = "".join(sorted({name[0] for name in names}))
    pattern = f"{start}*{end}" if start or end or not initials.isalnum() else f"[{initials}]*"
    paths = {}
    for path in (root, root / pattern, root / "**" / pattern):
        with suppress(InputError):
            paths[path] = find_files(path, "path")
    if exact := [path for path in paths if paths[path] == files]:
        return exact[0]
    if items[0].kind in ("freddie", "fannie"):
        return next((path for path in paths if set(files) <= set(paths[path])), None)
    return None


def _look_at_loans(proposal: Proposal, loans: Download) -> None:
    if loans.kind != "table":
        return
    files = find_files(loans.path, "loans.path")
    keys = {"path": loans.path, "as_of": loans.as_of or None}
    spec = SampledLoans.of(Loans.model_validate(keys), len(files))
    try:
        plans = plan_loans([survey_loans(file, spec) for file in files], spec)
        sample = pa.concat_tables(
            batch.loans
            for file, plan in zip(files, plans, strict=True)
            for batch in read_batches(file, plan, spec)
        )
    except InputError as error:
        proposal.problem = " ".join(str(error).split())
        return
    for name in (name for name in sample.column_names if name not in FIELDS):
        distinct = sample[name].unique().drop_null().to_pylist()
        proposal.values[name] = {str(value).removesuffix(".0") for value in distinct}
    life = sample.select(FIELDS).to_pandas(date_as_object=False)
    proposal.span = tuple(RiskWindows.of(life).span() or ())


def _joins(item: Download, proposal: Proposal) -> bool:
    """Find the loans' column that holds a file's areas, or set the file aside."""
    if not item.areas:
        return True
    if by := _column_for(item, proposal):
        proposal.by[item.path] = by
    elif item.nation:
        proposal.area[item.path] = item.nation
    else:
        example = min(item.areas)
        proposal.unused[item.path] = (
            f"It is {item.what}, and no column of the loans is known to hold its areas, "
            f'such as {example}. With area = "{example}", that one serves all loans.'
        )
    return item.path not in proposal.unused


def _column_for(item: Download, proposal: Proposal) -> str | None:
    if proposal.values or proposal.span:
        areas, hint = set(map(area_key, item.areas)), _DENSE_CODES.get(item.level, "")
        shares = {
            name: len(set(map(area_key, values)) & areas) / len(values)
            for name, values in proposal.values.items()
            if values and re.search(hint, name, re.IGNORECASE)
        }
        by = max(shares, key=shares.__getitem__, default="")
        return by if shares.get(by, 0) >= 0.5 else None
    # The loans have not been read.
    if all(postal_code(area) == area for area in item.areas):
        return "state"
    if item.level in _AGENCY_LEVELS:
        return item.level
    agency = proposal.loans is not None and proposal.loans.kind != "table"
    return None if agency or item.nation else item.level


def _place(item: Download, proposal: Proposal) -> str | None:
    """Give a file its section, or return why it has none."""
    rival: Download | None
    if item.kind == "rate":
        rival, proposal.rate = proposal.rate, proposal.rate or item
    elif item.kind in ("house_prices", "sales"):
        chosen = proposal.house_prices
        rival = chosen[0] if chosen else None
        pair = sorted([*chosen, item], key=lambda index: proposal.by.get(index.path) == "state")
        states = [proposal.by.get(index.path) == "state" for index in pair]
        local = pair[0].path in proposal.by
        if not chosen or (states == [False, True] and local and covers(item, proposal)):
            rival, proposal.house_prices = None, pair
    elif item.quarters and not covers(item, proposal):
        first, last = map(quarter_label, item.quarters)
        return f"It runs from {first} to {last}, which does not cover the loans."
    else:
        name = item.name if item.name.isascii() and item.name else "series"
        taken = name in (*COMPUTED_COLUMNS, *FIELDS, *proposal.values)
        rival = proposal.series.setdefault(f"area_{name}" if taken else name, item)
    if rival is None or rival is item:
        return None
    return f"It is {item.what}, and {rival.path.name} serves that purpose."
