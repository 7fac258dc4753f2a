"""A made-up country, 1975 to 1992: its areas, rates, house prices, sales and other series.

The national paths of interest rates, unemployment and consumer prices are those of the United
States, from statsmodels' macrodata. Every difference between areas is simulated. Sales lie around
each metro area's true index, with the faults of real deed records.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.data.quarters import quarter_number
from hazards.house_prices.dispersion import Dispersion

FIRST_QUARTER = quarter_number("1975Q1")
LAST_QUARTER = quarter_number("1992Q1")
QUARTERS = np.arange(FIRST_QUARTER, LAST_QUARTER + 1)

METROS = np.array([f"Metro {letter}" for letter in "ABCDEFGHIJKLMNOPQRSTUVWXYZ"], dtype=object)
DISTRICTS = np.array([f"District {letter}" for letter in "ABCDEFGHIJKLM"], dtype=object)
REGIONS = np.array([f"Region {letter}" for letter in "ABCDE"], dtype=object)
DISTRICT_OF_METRO = np.arange(len(METROS)) // 2
REGION_OF_METRO = DISTRICT_OF_METRO * len(REGIONS) // len(DISTRICTS)

DISPERSION = Dispersion(A=0.005, B=0.0018, C=0.0)

# The market, the sales and each block of loans have random numbers of their own.
MARKET_STREAM, SALES_STREAM, LOAN_STREAM = range(3)

HOUSES_PER_METRO = 4_000
QUARTERS_BETWEEN_SALES = 28
RENOVATION_GAIN = 0.25  # in the log price of a house that is resold within a year
SHARE_WITH_EACH_FAULT = 0.005


@dataclass(frozen=True)
class SimulatedMarket:
    """Each series as areas by `QUARTERS`. Annual series repeat their value through the year."""

    seed: int
    metro_shares: FloatArray
    rate: FloatArray  # by region
    unemploy: FloatArray  # by district
    divorce: FloatArray  # by district
    house_prices: FloatArray  # by metro
    median_income: FloatArray  # by metro


def generator(seed: int, *stream: int) -> np.random.Generator:
    """The random numbers of one part of a simulation."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))


def simulate_market(seed: int) -> SimulatedMarket:
    """Draw every series, rounded as a publisher would, so that a CSV file holds it exactly."""
    rng = generator(seed, MARKET_STREAM)
    national = _national_paths()

    def differences(
        areas: np.ndarray, lasting: float, passing: float, persistence: float = 0.9
    ) -> FloatArray:
        """Each area's constant plus an AR(1), with these deviations; they average 0 over areas."""
        shocks = rng.normal(size=(len(areas), len(QUARTERS)))
        shocks[:, 1:] *= np.sqrt(1 - persistence**2)
        for quarter in range(1, len(QUARTERS)):
            shocks[:, quarter] += persistence * shocks[:, quarter - 1]
        paths = passing * shocks
        paths += rng.normal(0, lasting, (len(areas), 1))
        return paths - paths.mean(axis=0)

    rate = national["rate"].to_numpy() + differences(REGIONS, 0.0015, 0.0015, 0.7)
    slump = differences(DISTRICTS, 0.12, 0.15)
    unemploy = national["unemploy"].to_numpy() * np.exp(slump)
    divorce = 5 * np.exp(differences(DISTRICTS, 0.2, 0.06))

    inflation = national["log_prices"].to_numpy()
    growth = differences(METROS, 0.002, 0.011, 0.85) - 0.02 * slump[DISTRICT_OF_METRO]
    log_index = inflation + np.cumsum(growth, axis=1)
    median_income = 13_500 * np.exp(inflation + differences(METROS, 0.12, 0.03))
    sizes = rng.lognormal(0, 0.4, len(METROS))

    start_of_year = (QUARTERS - FIRST_QUARTER) // 4 * 4
    return SimulatedMarket(
        seed=seed,
        metro_shares=sizes / sizes.sum(),
        rate=rate.round(4),
        unemploy=unemploy.round(1),
        divorce=divorce[:, start_of_year].round(1),
        house_prices=(100 * np.exp(log_index - log_index[:, :1])).round(2),
        median_income=median_income[:, start_of_year].round(),
    )


def tidy(values: FloatArray, areas: np.ndarray, *, annual: bool = False) -> pd.DataFrame:
    """A series as area, date and value, dated on the first day of each quarter or year."""
    step = 4 if annual else 1
    dates = first_day(3 * QUARTERS[::step])
    return pd.DataFrame(
        {
            "area": np.repeat(areas, len(dates)),
            "date": np.tile(dates, len(areas)),
            "value": values[:, ::step].flatten(),
        }
    )


def first_day(months: IntArray) -> np.ndarray:
    """The date on which each month begins; the inverse of `month_of`."""
    return (months - 12 * 1970).astype("datetime64[M]").astype("datetime64[ns]")


@cache
def _national_paths() -> pd.DataFrame:
    from statsmodels.datasets import macrodata

    data = macrodata.load_pandas().data
    data.index = (4 * data["year"] + data["quarter"] - 1).astype(int)
    log_prices = np.log(data["cpi"])
    paths = {
        # A long rate moves like a running average of the Treasury bill rate, plus a premium.
        "rate": (data["tbilrate"].ewm(alpha=0.35).mean() + 3.5) / 100,
        "unemploy": data["unemp"],
        "log_prices": log_prices - log_prices[FIRST_QUARTER],
    }
    return pd.DataFrame(paths).loc[QUARTERS]


def simulate_sales(market: SimulatedMarket) -> pd.DataFrame:
    """Sales from 1975 as house_id, date, price, area and deed, in order of house and date."""
    rng = generator(market.seed, SALES_STREAM)
    return pd.concat(
        [_metro_sales(market, metro, rng) for metro in range(len(METROS))], ignore_index=True
    )


def _metro_sales(market: SimulatedMarket, metro: int, rng: np.random.Generator) -> pd.DataFrame:
    shape = (HOUSES_PER_METRO, len(QUARTERS))
    house, when = np.nonzero(rng.random(shape) < 1 / QUARTERS_BETWEEN_SALES)
    size = len(house)
    is_resale = np.diff(house, prepend=-1) == 0
    held = np.where(is_resale, np.diff(when, prepend=0), 0)

    # A random walk gives the variance B, and noise at each sale gives A; the true C is 0.
    steps = rng.normal(0, np.sqrt(DISPERSION.B * held)) + RENOVATION_GAIN * (is_resale & (held < 4))
    walk = pd.Series(steps).groupby(house).cumsum().to_numpy()
    noise = rng.normal(0, np.sqrt(DISPERSION.A / 2), size)
    price_in_1975 = rng.lognormal(np.log(38_000), 0.35, HOUSES_PER_METRO)[house]
    index = market.house_prices[metro, when] / 100
    price = np.round(price_in_1975 * index * np.exp(walk + noise), -1)
    date = first_day(3 * QUARTERS[when]) + rng.integers(90, size=size).astype("timedelta64[D]")
    deed = np.arange(size)

    gift, misprint, bulk = rng.choice(size, (3, int(SHARE_WITH_EACH_FAULT * size)), replace=False)
    price[gift] = 0
    price[misprint] *= 10
    # Two houses change hands on one deed, and each record shows the price of both.
    bulk = bulk[np.argsort(when[bulk], kind="stable")]
    one, other = bulk[:-1:2], bulk[1::2]
    price[one] = price[other] = price[one] + price[other]
    date[other], deed[other] = date[one], deed[one]

    letter = METROS[metro][-1]
    sales = pd.DataFrame(
        {
            "house_id": [f"H{letter}{number:04d}" for number in house.tolist()],
            "date": date,
            "price": price,
            "area": METROS[metro],
            "deed": [f"D{letter}{number:05d}" for number in deed.tolist()],
        }
    )
    return sales.sort_values(["house_id", "date"])
