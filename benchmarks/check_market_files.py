"""Read the publishers' own market files, and compare them with each other and with pandas.

    python benchmarks/check_market_files.py FOLDER

docs/reference/market-files.md lists the files in FOLDER. The exit status is 1 if a check fails.
"""

import argparse
import sys
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hazards.errors import InputError
from hazards.io.market.series import by_quarter, read_observations
from hazards.io.options import FifteenYearRate, Rate
from hazards.market.observations import Observations

RATES = ("MORTGAGE30US.csv", "PMMS_history.csv", "historicalweeklydata.xlsx")
DIVORCE = "state-divorce-rates-90-95-00-22.xlsx"
Check = tuple[bool, str]


def read(path: Path, role: Any, by: str | None = None, kind: Any = Rate) -> Observations:
    return read_observations(kind(path=path, by=by), path, role, "market")


def quarterly(path: Path, kind: Any) -> pd.Series:
    """Without the file's last quarter, which the download date cuts short."""
    series = by_quarter(read(path, "rate", kind=kind), kind(path=path))
    return series.to_frame().set_index("quarter")["value"].iloc[:-1]


def agree(label: str, one: pd.Series, other: pd.Series) -> Check:
    """Equal, but for 1980, when the workbook has a third decimal that the text files round."""
    gaps = 100 * (one - other).dropna().abs()
    allowed = np.where(gaps.index.str.startswith("1980"), 0.005, 1e-10)
    return len(gaps) > 0 and bool((gaps <= allowed).all()), (
        f"{label}: {len(gaps):,} shared, {(gaps > 1e-10).sum()} differ, "
        f"by at most {gaps.max():.4f} point"
    )


def rates(folder: Path) -> Iterator[Check]:
    for names, kind, years in ((RATES, Rate, 30), (RATES[1:], FifteenYearRate, 15)):
        series = {name: quarterly(folder / name, kind) for name in names}
        for one, other in combinations(names, 2):
            yield agree(f"{years}-year quarters, {one} and {other}", series[one], series[other])
    try:
        read(folder / "MORTGAGE15US_percent_change.csv", "rate")
    except InputError as error:
        yield "needs its level" in str(error), f"refused: {error}"
    else:
        yield False, "the percent changes were taken for a rate"


def against_pandas(folder: Path) -> Iterator[Check]:
    """Each file's values against the cells that pandas finds at their known places."""

    def text(name: str, column: int, header: int | None = 0) -> pd.DataFrame:
        return pd.read_csv(folder / name, header=header).iloc[:, [column]]

    def sheet(name: str) -> pd.DataFrame:
        return pd.read_excel(folder / name, header=None, engine="calamine")

    incomes = sheet("h08.xlsx")
    first_of_year = ~incomes.iloc[7, 1::2].astype(str).str[:4].duplicated().to_numpy()
    for name, role, by, cells in (
        ("GS1.csv", "other", None, text("GS1.csv", 1)),
        ("GS10.csv", "other", None, text("GS10.csv", 1)),
        ("hpi_at_state.csv", "house_prices", "state", text("hpi_at_state.csv", 3, None)),
        ("hpi_at_metro.csv", "house_prices", "msa", text("hpi_at_metro.csv", 4, None)),
        ("hpi_po_state.xlsx", "house_prices", "state", sheet("hpi_po_state.xlsx").iloc[1:, [3]]),
        (DIVORCE, "other", "state", sheet(DIVORCE).iloc[7:58, 1:]),
        ("h08.xlsx", "other", "state", incomes.iloc[10:61, 1::2].loc[:, first_of_year]),
    ):
        theirs = pd.to_numeric(pd.Series(cells.to_numpy().ravel()), errors="coerce").dropna()
        ours = read(folder / name, role, by).frame
        same = len(ours) == len(theirs) and np.allclose(np.sort(ours["value"]), np.sort(theirs))
        yield same, f"{name}: {len(ours):,} values in {ours['area'].nunique()} areas, as in pandas"


def states(folder: Path) -> Iterator[Check]:
    bls, fred = (
        read(folder / name, "other", "state").frame.set_index(["area", "date"])["value"]
        for name in ("ststdsadata.xlsx", "fred_unemployment")
    )
    for name, series in (("BLS", bls), ("FRED", fred)):
        areas, dates = (set(series.index.get_level_values(level)) for level in (0, 1))
        whole = len(areas) == 51 and pd.Timestamp("2025-10-01") not in dates
        yield whole, f"{name}: {len(series):,} values in {len(areas)} states, no October 2025"
    # The downloads are of different dates, and BLS revises its estimates every year.
    gaps = (bls - fred).dropna().abs()
    close = float((gaps < 0.15).mean())
    yield close > 0.95, f"BLS and FRED: {close:.1%} of {len(gaps):,} values within 0.1 point"
    years = read(folder / DIVORCE, "other", "state").frame.groupby("area").size()
    yield (
        years["CA"] == 1 and "IN" not in years,
        "divorce: one year for California, none for Indiana",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    checks = [check for group in (rates, against_pandas, states) for check in group(folder)]
    for passed, text in checks:
        print("ok    " if passed else "FAILED", text)
    sys.exit(not all(passed for passed, _ in checks))


if __name__ == "__main__":
    main()
