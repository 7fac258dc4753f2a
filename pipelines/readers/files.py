"""From a path in a study to the files that it names."""

import glob
import re
from pathlib import Path

from hazards.errors import InputError, suggestion

TABLE_SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".parquet",
    ".pq",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".ods",
    ".dta",
    ".sas7bdat",
    ".xpt",
    ".gz",
    ".zip",
)

_LOAN_KEYS = ("loans.path", "NEW_LOANS")
_AGENCY_NAME = re.compile(
    r"(historical_data|sample_|orig_|perf_|acquisition_|performance_|\d{4}Q[1-4])"
    r".*\.(txt(_\d+)?|csv|zip)",
    re.IGNORECASE,
)


def find_files(path: Path, key: str) -> list[Path]:
    """The file itself, the matches of a glob, or the tables in a folder, sorted.

    `key` is the study key that holds the path, such as `loans.path`. A folder of loans also
    gives its zip archives, and the files with an agency's names down to two folders below it.
    """
    try:
        if path.is_file():
            return [path]
        if path.is_dir():
            return _tables_in(path, key)
        if any(mark in str(path) for mark in "*?["):
            return _matches(path, key)
        beside = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check {key}.") from None
    nearest = suggestion(path.name, beside)
    hint = f" {nearest}" if nearest.startswith("Did") else ""
    raise InputError(
        f"{path} does not exist.{hint} Correct {key}, which is relative to the study file."
    )


def find_loan_tables(path: Path) -> list[Path]:
    """The files of `loans.path`, less any agency downloads that lie beside a folder's tables."""
    files = find_files(path, "loans.path")
    tables = [f for f in files if f.parent == path and f.suffix.lower() in TABLE_SUFFIXES]
    return tables or files


def _downloads_in(folder: Path) -> list[Path]:
    found = [file for file in folder.iterdir() if file.suffix.lower() == ".zip"]
    for pattern in ("*", "*/*", "*/*/*"):
        found += [file for file in folder.glob(pattern) if _AGENCY_NAME.fullmatch(file.name)]
    return [
        file
        for file in found
        if file.is_file() and all(_is_data(Path(part)) for part in file.relative_to(folder).parts)
    ]


def _tables_in(folder: Path, key: str) -> list[Path]:
    entries = sorted(entry for entry in folder.iterdir() if _is_data(entry))
    files = [file for file in entries if file.is_file() and file.suffix.lower() in TABLE_SUFFIXES]
    if key in _LOAN_KEYS:
        files = sorted({*files, *_downloads_in(folder)})
    if not files:
        raise InputError(
            f"The folder {folder} holds no table ({', '.join(TABLE_SUFFIXES)}). Correct {key}; "
            "a glob such as folder/**/*.csv reaches subfolders and other endings."
        )
    return files


def _matches(pattern: Path, key: str) -> list[Path]:
    # A folder that exists is taken literally, so brackets in its name are not a pattern.
    root = next(folder for folder in pattern.parents if folder.is_dir())
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    files = sorted(file for name in names if (file := root / name).is_file() and _is_data(file))
    if not files:
        raise InputError(
            f"No file matches {pattern}. Correct {key}, which is relative to the study file."
        )
    return files


def _is_data(file: Path) -> bool:
    """False for hidden files, a spreadsheet's lock files and a folder's README."""
    return not file.name.startswith((".", "~$")) and file.stem.lower() != "readme"
