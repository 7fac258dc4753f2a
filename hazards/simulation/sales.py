"""House sales around each metro area's true index, with the faults of real deed records."""

import numpy as np
import pandas as pd

from hazards.simulation.market import (
    DISPERSION,
    METROS,
    QUARTERS,
    SALES_STREAM,
    SimulatedMarket,
    first_day,
    generator,
)

HOUSES_PER_METRO = 4_000
QUARTERS_BETWEEN_SALES = 28
RENOVATION_GAIN = 0.25  # in the log price of a house that is resold within a year
SHARE_WITH_EACH_FAULT = 0.005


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
