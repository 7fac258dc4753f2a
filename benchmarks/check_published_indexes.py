"""Compare the quarterly values read from publishers' files with a plain reading in pandas.

    python benchmarks/check_published_indexes.py FOLDER

The files are found by their publishers' names. The exit status is 1 if a value differs.
"""

import argparse
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pipelines.readers.market.series import read_series
from pipelines.readers.values.states import as_state
from pipelines.stages.market import by_quarter
from pipelines.study.inputs import SeriesFile

Reading = Callable[[Path], pd.DataFrame]
"""Gives the columns area, quarter and value."""


def table(path: Path, header: int | None) -> pd.DataFrame:
    if path.suffix.startswith(".xls"):
        return pd.read_excel(path, header=header, engine="calamine")
    delimiter = "\t" if path.suffix == ".txt" else ","
    if header is None:  # some rows end in a remark
        return pd.read_csv(path, sep=delimiter, names=range(8))
    return pd.read_csv(path, sep=delimiter, header=header)


def dated(area: Any, dates: pd.Series, values: pd.Series) -> pd.DataFrame:
    quarters = pd.to_datetime(dates).dt.to_period("Q").astype(str)
    return pd.DataFrame({"area": area, "quarter": quarters, "value": values})


def fhfa(area: int, year: int, header: int | None = 0, digits: int = 0) -> Reading:
    """The quarter and the index follow the year."""

    def reading(path: Path) -> pd.DataFrame:
        rows = table(path, header).iloc[:, [area, year, year + 1, year + 2]].astype(str)
        areas, years, quarters, values = (rows[name] for name in rows)
        return pd.DataFrame(
            {"area": areas.str.zfill(digits), "quarter": years + "Q" + quarters, "value": values}
        )

    return reading


def fhfa_monthly(path: Path) -> pd.DataFrame:
    top = table(path, None)[0].tolist().index("Month")
    rows = table(path, top).dropna(subset="Month")
    return dated("", rows["Month"], rows["USA\n\n(NSA)"])


def zillow(path: Path) -> pd.DataFrame:
    rows = table(path, 0).set_index("RegionName").filter(regex=r"^\d").stack().reset_index()
    areas = rows["RegionName"].replace("United States", "USA")
    if "state_" in path.name.lower():
        areas = areas.map(as_state)
    return dated(areas, rows["level_1"], rows[0])


def fred(path: Path) -> pd.DataFrame:
    rows = table(path, 0)
    return dated("", rows.iloc[:, 0], rows.iloc[:, 1])


def bls_report(path: Path) -> pd.DataFrame:
    top = table(path, None)[0].tolist().index("Year")
    rows = table(path, top).melt("Year")
    dates = pd.to_datetime(rows["Year"].astype(str) + rows["variable"], format="%Y%b")
    return dated("", dates, rows["value"])


STATE, MSA = {"by": "state"}, {"by": "msa"}
FILES: dict[str, tuple[dict[str, str], Reading]] = {
    r"hpi_at_state\.(csv|txt)": (STATE, fhfa(0, 1, None)),
    r"hpi_at_metro|hpi.cbsa\.csv": (MSA, fhfa(1, 2, None)),
    r"hpi_at_us_and_census": ({"by": "division"}, fhfa(0, 1, None)),
    r"hpi_(po|exp)_state|hpistspo|hpi_at_nonmetro\.txt": (STATE, fhfa(0, 1)),
    r"hpi_(po|exp)_metro": (MSA, fhfa(0, 2)),
    r"hpi_po_summary": ({"by": "region"}, fhfa(0, 1)),
    r"hpi_at_3zip": ({"by": "zip3"}, fhfa(0, 1, digits=3)),
    r"hpi_po_monthly": ({"area": "USA"}, fhfa_monthly),
    r"state_zhvi": (STATE, zillow),
    r"metro_(zhvi|zori)": ({"by": "metro"}, zillow),
    r"xrn?sa\.csv|csushpi|ussthpi": ({}, fred),
    r"seriesreport.*\.xlsx": ({}, bls_report),
}


def compare(path: Path, keys: dict[str, str], reading: Reading) -> tuple[bool, int]:
    """Whether both readings have the same areas, quarters and values, and how many values."""
    spec = SeriesFile.model_validate(keys | {"max_gap": 0})
    series = by_quarter(read_series(spec, path, "other", "market"), spec)
    ours = series.to_frame().set_index(["area", "quarter"])["value"].dropna().sort_index()
    rows = reading(path)
    rows["value"] = pd.to_numeric(rows["value"], errors="coerce")
    theirs = rows.groupby(["area", "quarter"])["value"].mean().dropna()
    same = ours.index.equals(theirs.index) and np.allclose(ours, theirs, rtol=1e-12)
    return bool(same), len(ours)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    results = []
    for path in sorted(parser.parse_args().folder.iterdir()):
        for pattern, (keys, reading) in FILES.items():
            if re.search(pattern, path.name.lower()):
                same, count = compare(path, keys, reading)
                print("ok    " if same else "FAILED", f"{path.name}: {count:,} values")
                results.append((same, count))
    print(f"{sum(count for _, count in results):,} values in {len(results)} files")
    sys.exit(not results or not all(same for same, _ in results))


if __name__ == "__main__":
    main()
