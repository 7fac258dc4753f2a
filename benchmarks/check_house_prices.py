"""Print the repeat-sales index's figures on real sales beside their check values.

    python benchmarks/check_house_prices.py SALES_FOLDER REFERENCE_FOLDER

docs/methods/house-prices.md names the files. The exit status is 1 if any figure differs.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from hazards.data.quarters import month_of
from hazards.house_prices.pairing import Pairs
from hazards.house_prices.repeat_sales import fit_log_index, repeat_sales_index

Check = tuple[str, float, float, float]  # name, ours, expected, tolerance

# Pairs, A, B and C without cleaning, and the five-year deviation with it.
EXPECTED = {
    "seattle": (4_767, 0.0902251, 0.0, 0.0, 0.13),
    "charlottesville": (10_514, 0.755746, 0.0, 1.51654e-5, 0.24),
}


def read_seattle(path: Path) -> pd.DataFrame:
    raw = pd.read_csv(path, dtype={"pinx": str}, parse_dates=["sale_date"])
    return pd.DataFrame({"house_id": raw.pinx, "date": raw.sale_date, "price": raw.sale_price})


def read_charlottesville(path: Path) -> pd.DataFrame:
    raw = pd.read_csv(path, dtype={"ParcelNumber": str}, encoding="utf-8-sig")
    dates = pd.to_datetime(raw.SaleDate.str[:10], format="%Y/%m/%d")
    sales = pd.DataFrame(
        {"house_id": raw.ParcelNumber, "date": dates, "price": raw.SaleAmount, "deed": raw.BookPage}
    )
    return sales[dates >= "1977"]


def city_checks(city: str, sales: pd.DataFrame, references: Path) -> Iterator[Check]:
    pairs, a, b, c, deviation = EXPECTED[city]
    raw = repeat_sales_index(sales, clean=False)
    yield f"{city}: pairs", raw.pairs[""], pairs, 0
    for name, expected in zip("ABC", (a, b, c), strict=True):
        yield f"{city}: {name}", getattr(raw.dispersion[""], name), expected, 5e-6 * expected
    reference = pd.read_csv(references / f"{city}_index.csv", index_col="quarter")["index"]
    ours = raw.index.set_index("quarter")["index"].dropna()
    yield f"{city}: quarters", len(ours), len(reference), 0
    yield (
        f"{city}: largest relative gap in the index",
        (ours / reference - 1).abs().max(skipna=False),
        0,
        1e-7,
    )
    # The check value removes short holds and outliers only, so the deeds are withheld.
    no_deeds = sales.drop(columns="deed", errors="ignore")
    cleaned = repeat_sales_index(no_deeds).dispersion[""].five_year_deviation
    yield f"{city}: five-year deviation, cleaned", cleaned, deviation, 0.005


def hpir_checks(sales: pd.DataFrame) -> Iterator[Check]:
    """hpiR's example: monthly, every pair of a house's sales a year or more apart, unweighted."""
    monthly = sales.assign(month=month_of(sales.date))
    dearest = monthly.groupby(["house_id", "month"], as_index=False).price.max()
    both = dearest.merge(dearest, on="house_id").query("month_y - month_x >= 12")
    change = np.log(both.price_y / both.price_x).to_numpy()
    fit = fit_log_index(Pairs(both.month_x.to_numpy(), both.month_y.to_numpy(), change))
    index = dict(zip(fit.periods - monthly.month.min() + 1, 100 * np.exp(fit.level), strict=True))
    yield "hpiR: pairs", len(both), 557, 0
    yield "hpiR: month 2", index[2], 102.45339, 5e-6
    yield "hpiR: month 6", index[6], 94.43324, 5e-6


def main() -> int:
    parser = argparse.ArgumentParser(description="Check the repeat-sales index on real sales.")
    parser.add_argument("sales", type=Path, help="the folder with the sales files")
    parser.add_argument("references", type=Path, help="the folder with the reference indexes")
    folders = parser.parse_args()
    seattle = read_seattle(folders.sales / "seattle.csv")
    charlottesville = read_charlottesville(folders.sales / "charlottesville.csv")
    checks = [
        *city_checks("seattle", seattle, folders.references),
        *city_checks("charlottesville", charlottesville, folders.references),
        *hpir_checks(read_seattle(folders.sales / "seattle_three_areas.csv")),
    ]
    print(f"{'':52}{'ours':>15}{'expected':>13}")
    agreed = [abs(ours - expected) <= tolerance for _, ours, expected, tolerance in checks]
    for (name, ours, expected, _), agrees in zip(checks, agreed, strict=True):
        print(f"{name:52}{ours:15.8g}{expected:13.8g}  {'ok' if agrees else 'DIFFERS'}")
    with_deeds = repeat_sales_index(charlottesville).dispersion[""].five_year_deviation
    print(f"{'charlottesville: cleaned of bulk deeds too':52}{with_deeds:15.8g}")
    return 0 if all(agreed) else 1


if __name__ == "__main__":
    raise SystemExit(main())
