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

from hazards.io.market.series import by_quarter, read_observations
from hazards.io.options import SeriesFile
from hazards.io.text import as_state

Reading = Callable[[Path], pd.DataFrame]
"""Gives the columns area, quarter and value."""


def table(path: Path, header: int | None) -> pd.DataFrame:
    if path.suffix.startswith(".xls"):
        return pd.read_excel(path, header=header, engine="calamine")
    delimiter = "\t" if path.suffix == ".txt" else ","
    if header is None:  # some rows end in a remark
        return pd.read_csv(path, sep=delimiter, names=range(8))
    return pd.read_csv(path, sep=delimiter, header=header)


def under(path: Path, first_heading: str) -> pd.DataFrame:
    return table(path, table(path, None)[0].tolist().index(first_heading))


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
    rows = under(path, "Month").dropna(subset="Month")
    return dated("", rows["Month"], rows["USA\n\n(NSA)"])


def fhfa_annual(first_heading: str, area: str, digits: int = 0) -> Reading:
    def reading(path: Path) -> pd.DataFrame:
        rows = under(path, first_heading)
        areas, years = rows[area].astype(str).str.zfill(digits), rows["Year"].astype(str)
        return pd.concat(
            pd.DataFrame({"area": areas, "quarter": years + f"Q{quarter}", "value": rows["HPI"]})
            for quarter in (1, 2, 3, 4)
        )

    return reading


def fhfa_master(path: Path) -> pd.DataFrame:
    rows = table(path, 0).query("frequency == 'monthly'")
    months = rows["yr"].astype(str) + "-" + rows["period"].astype(str)
    return dated(rows["place_id"], months, rows["index_nsa"])


def bls_flat(path: Path) -> pd.DataFrame:
    rows = pd.read_csv(path, sep="\t", dtype=str).rename(columns=str.strip)
    rows = rows[(rows["series_id"].str.strip() == PRODUCTIVITY) & (rows["period"] != "Q05")]
    quarters = rows["year"] + "Q" + rows["period"].str[-1]
    return pd.DataFrame({"area": "", "quarter": quarters, "value": rows["value"]})


def zillow(path: Path) -> pd.DataFrame:
    wide = table(path, 0)
    if "MunicipalCodeFIPS" in wide:
        codes = 1000 * wide["StateCodeFIPS"] + wide["MunicipalCodeFIPS"]
        wide["RegionName"] = codes.map("{:05}".format)
    rows = wide.set_index("RegionName").filter(regex=r"^\d").stack().reset_index()
    areas = rows["RegionName"].replace("United States", "USA")
    if "state_" in path.name.lower():
        areas = areas.map(as_state)
    return dated(areas, rows["level_1"], rows[0])


def fred(path: Path) -> pd.DataFrame:
    workbook = path.suffix == ".xlsx"
    rows = pd.read_excel(path, sheet_name=1, engine="calamine") if workbook else table(path, 0)
    return dated("", rows.iloc[:, 0], rows.iloc[:, 1])


def bls_report(path: Path) -> pd.DataFrame:
    rows = under(path, "Year").melt("Year")
    dates = pd.to_datetime(rows["Year"].astype(str) + rows["variable"], format="%Y%b")
    return dated("", dates, rows["value"])


ZIP3 = "Three-Digit ZIP Code"
PRODUCTIVITY = "PRS85006092"
STATE, MSA = {"by": "state"}, {"by": "msa"}
FILES: dict[str, tuple[dict[str, Any], Reading]] = {
    r"hpi_at_state\.(csv|txt)": (STATE, fhfa(0, 1, None)),
    r"hpi_at_metro|hpi.cbsa\.csv": (MSA, fhfa(1, 2, None)),
    r"hpi_at_us_and_census": ({"by": "division"}, fhfa(0, 1, None)),
    r"hpi_(po|exp)_state|hpistspo|hpi_at_nonmetro\.txt": (STATE, fhfa(0, 1)),
    r"hpi_(po|exp)_metro": (MSA, fhfa(0, 2)),
    r"hpi_po_summary": ({"by": "region"}, fhfa(0, 1)),
    r"hpi_at_3zip": ({"by": "zip3"}, fhfa(0, 1, digits=3)),
    r"hpi_po_monthly": ({"area": "USA"}, fhfa_monthly),
    r"hpi_at_state\.xlsx": (STATE, fhfa_annual("State", "Abbreviation")),
    r"hpi_at_bdl_zip3": ({"by": "zip3"}, fhfa_annual(ZIP3, ZIP3, digits=3)),
    r"hpi_master\.csv": ({"by": "place", "select": {"frequency": "monthly"}}, fhfa_master),
    r"pr\.data": ({"select": {"series_id": PRODUCTIVITY}}, bls_flat),
    r"county_zhvi": ({"by": "county"}, zillow),
    r"state_zhvi": (STATE, zillow),
    r"metro_(zhvi|zori)": ({"by": "metro"}, zillow),
    r"xrn?sa\.csv|csushpi|ussthpi|mortgage30us\.xlsx": ({}, fred),
    r"seriesreport.*\.xlsx": ({}, bls_report),
}


def compare(path: Path, keys: dict[str, Any], reading: Reading) -> tuple[bool, int]:
    """Whether both readings have the same areas, quarters and values, and how many values."""
    spec = SeriesFile.model_validate(keys | {"max_gap": 0, "extend": 0})
    series = by_quarter(read_observations(spec, path, "other", "market"), spec)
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
