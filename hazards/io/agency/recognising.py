"""What each downloaded file is, from its first lines, and which files belong together."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

from hazards.errors import InputError, listing
from hazards.io.agency.archives import (
    HEAD_BYTES,
    LONGEST_LINE,
    Allowance,
    Member,
    first_bytes,
    first_lines,
    too_long,
)
from hazards.io.agency.layouts import AGENCIES, Agency, Layout, layout_of
from hazards.io.files import TABLE_SUFFIXES, find_files
from hazards.io.options import Loans
from hazards.io.text import NO_VALUE

_QUICK_BYTES = 2**29
_MOST_HEADINGS = 10
_COMPRESSED = (b"\x1f\x8b", b"BZh9", b"\xfd7zX", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!")
_NOT_DATA = (b"<!doctype", b"<html", b"version https://git-lfs")


@dataclass(frozen=True)
class AgencyFile:
    member: Member
    layout: Layout | None
    """None for a file that is no agency's."""
    skip: int = 0
    """The lines above the first record."""
    first_id: str = ""

    def __str__(self) -> str:
        if self.layout is None:
            return f"{self.member} is not read: it holds no agency records separated by |."
        heading = f", from line {self.skip + 1}" if self.skip else ""
        sentences = [f"{self.member} is read as a {self.layout}{heading}."]
        if appended := self.layout.appended:
            sentences.append(
                f"The known layout has {self.layout.width - appended}: the other {appended} are "
                "taken for appended fields, and are not read."
            )
        if self.layout.closing_pipe:
            sentences.append("A closing pipe, or a blank appended field, is not read.")
        return " ".join(sentences)

    @property
    def non_standard(self) -> bool:
        """Whether it is of the loans that the agency excludes from its main dataset."""
        named = re.search(r"excl(?![a-z])", self.member.path.name.lower()) is not None
        return named or bool(self.layout and self.layout.exclusions)

    def as_json(self) -> list[Any]:
        """All but the path on disk."""
        return [self.member.inside, self.layout and asdict(self.layout), self.skip, self.first_id]

    @classmethod
    def from_json(cls, file: Path, saved: list[Any]) -> Self:
        inside, layout, skip, first_id = saved
        return cls(Member(file, tuple(inside)), layout and Layout(**layout), skip, first_id)


@dataclass(frozen=True)
class Download:
    """The files that hold one set of loans. A single file is both."""

    origination: AgencyFile
    performance: AgencyFile

    def copying_to(self, copies: Path) -> "Download":
        """The same files, with a folder for the copies of nested archives."""
        files = (self.origination, self.performance)
        return Download(*(replace(f, member=replace(f.member, copies=copies)) for f in files))


def sniff_agency(path: Path) -> Agency | None:
    """Whose loans a file or zip archive holds, from its first lines. It never raises."""
    try:
        allowance = Allowance(_QUICK_BYTES, [])
        starts = first_bytes(path, HEAD_BYTES, allowance)
    except InputError:
        return None
    for _, start in starts:
        if found := _find_records(start):
            return found[0].agency
    names = [member.path.name.lower() for member in allowance.unopened]
    return "freddie" if any(name.startswith("historical_data") for name in names) else None


def loan_tables(path: Path) -> list[Path]:
    """The tables of `loans.path`. Agency downloads are passed over beside them, or else refused."""
    found = find_files(path, "loans.path")
    files = [f for f in found if f.parent == path and f.suffix.lower() in TABLE_SUFFIXES] or found
    for file in files:
        if agency := sniff_agency(file):
            raise InputError(
                f"{file.name} holds {AGENCIES[agency]}'s records, not a table with one row per "
                f'loan. Set loans.format = "{agency}", or leave the file out of loans.path.'
            )
    return files


def describe_agency(spec: Loans) -> list[str]:
    """A sentence on each file's layout. Files that the loans stage cannot pair are refused.

    Archives inside archives take time to open, so only the first 512 MiB of them are.
    """
    files, unopened = _quick_look(spec)
    if unopened:
        _check_agency(files, spec)
    else:
        pair_files(files, spec)
    later = "is an archive inside an archive: the loans stage reads its layout."
    return [*map(str, files), *(f"{member} {later}" for member in unopened)]


def downloads_at_hand(spec: Loans) -> list[Download]:
    """The downloads among the files whose layouts `describe_agency` gives."""
    files, _ = _quick_look(spec)
    return _pair(files)[0]


def _quick_look(spec: Loans) -> tuple[list[AgencyFile], list[Member]]:
    allowance = Allowance(_QUICK_BYTES, [])
    paths = find_files(spec.path, "loans.path")
    return [file for path in paths for file in recognise(path, allowance)], allowance.unopened


def recognise(
    path: Path, allowance: Allowance | None = None, copies: Path | None = None
) -> list[AgencyFile]:
    """The file, or each file in the archive, with its layout."""
    return [_recognise(*start) for start in first_bytes(path, HEAD_BYTES, allowance, copies)]


def pair_files(files: Sequence[AgencyFile], spec: Loans) -> list[Download]:
    """Give each performance file its origination file: by their first loans, else their names."""
    _check_agency(files, spec)
    if not any(file.layout for file in files):
        raise InputError(
            f"{listing(file.member for file in files) or spec.path}: no {AGENCIES[spec.format]} "
            "records, which have fields separated by |. For a table with one row per loan, set "
            'loans.format = "table". Otherwise use the files as they were downloaded.'
        )
    downloads, alone = _pair(files)
    if alone:
        assert alone[0].layout is not None
        lacking = "origination" if alone[0].layout.role == "performance" else "performance"
        unread = [str(file) for file in files if file.layout is None]
        raise InputError(
            f"{alone[0].member} is a {alone[0].layout}, and its {lacking} file is not in "
            "loans.path. Name the folder, or a glob that matches both; a file that was split "
            "into pieces must be joined." + "".join(f"\n{text}" for text in unread[:3])
        )
    return downloads


def _pair(files: Sequence[AgencyFile]) -> tuple[list[Download], list[AgencyFile]]:
    """The downloads, and the files that have no partner."""
    by_role = defaultdict(list)
    for file in files:
        if file.layout:
            by_role[file.layout.role].append(file)
    for same_role in by_role.values():
        _refuse_copies(same_role)
    downloads = [Download(file, file) for file in by_role["single"]]
    terms, months = by_role["origination"], by_role["performance"]
    clues: list[Callable[[AgencyFile], Hashable]] = [
        lambda file: (file.non_standard, file.first_id),
        lambda file: (file.member.path.parent, _period(file)),
        _period,
        lambda file: file.first_id,
    ]
    for clue in clues:
        for file in list(months):
            partners = [other for other in terms if clue(other) == clue(file)]
            if len(partners) == 1:
                downloads.append(Download(partners[0], file))
                terms.remove(partners[0])
                months.remove(file)
    return sorted(downloads, key=lambda download: download.performance.member.path), months + terms


def _recognise(member: Member, start: bytes) -> AgencyFile:
    if start.startswith(_COMPRESSED):
        raise InputError(f"{member} is compressed, and not as a zip archive. Unpack it.")
    if not start.strip() or start.lstrip().lower().startswith(_NOT_DATA):
        what = "a web page or a pointer, not the data" if start.strip() else "empty"
        raise InputError(f"{member} is {what}. Download it again, or remove it.")
    found = _find_records(start)
    if found is None:
        lines = first_lines(start)
        if "\0" in lines[0] or "\ufffd" in lines[0] or max(n.count("|") for n in lines) < 2:
            return AgencyFile(member, None)
        if len(lines[0]) > LONGEST_LINE:
            raise too_long(member, 1)
        raise InputError(
            f"{member}: its first line has {lines[0].count('|') + 1} fields, in no layout of "
            "Freddie Mac or Fannie Mae. For a table with one row per loan, set "
            'loans.format = "table". Otherwise download the file again, or remove it.'
        )
    layout, skip, rows = found
    if not layout.known and not layout.appended:
        widths = listing(layout.known_widths, most=10)
        raise InputError(
            f"{member}, line {skip + 1}: a {layout} is an unknown layout. The known ones have "
            f"{widths} fields, or more. Use an unedited download of 2018 or later."
        )
    return AgencyFile(member, layout, skip, rows[0][layout.positions["loan_id"] - 1])


def _find_records(start: bytes) -> tuple[Layout, int, list[list[str]]] | None:
    """The layout, the number of lines above the records, and the first records."""
    rows = [list(map(_field_text, line.split("|"))) for line in first_lines(start)]
    for skip, row in enumerate(rows[:_MOST_HEADINGS]):
        records = [later for later in rows[skip:] if any(later)]
        if any(row) and (layout := layout_of(records)):
            return layout, skip, records
        if len(row) > 1 and any(re.fullmatch(r"[\d./]+", field) for field in row):
            break  # a line with figures is no heading, and must not be passed over
    return None


def _field_text(field: str) -> str:
    text = field.strip(' \t\r"')
    return "" if text in NO_VALUE else text


def _check_agency(files: Sequence[AgencyFile], spec: Loans) -> None:
    for file in files:
        if file.layout and file.layout.agency != spec.format:
            raise InputError(
                f'{file.member} is a {file.layout}, and loans.format is "{spec.format}". Set '
                f'loans.format = "{file.layout.agency}", or leave the file out of loans.path.'
            )


def _refuse_copies(files: Sequence[AgencyFile]) -> None:
    seen: dict[tuple[bool, str], AgencyFile] = {}
    for file in files:
        if (other := seen.setdefault((file.non_standard, file.first_id), file)) is not file:
            raise InputError(
                f"{other.member} and {file.member} both begin with loan {file.first_id}. "
                'Keep one copy in loans.path; a glob such as "downloads/*.zip" chooses.'
            )


def _period(file: AgencyFile) -> Hashable:
    """What the names of a pair share."""
    return tuple(re.findall(r"excl|harp|sample|q[1-4]|\d{4}", file.member.path.name.lower()))
