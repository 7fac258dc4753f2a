"""Time the simulator, and the repeat-sales index on its sales.

python benchmarks/time_simulation.py [LOANS]
"""

import argparse
import resource
import sys
from dataclasses import astuple
from time import perf_counter

import numpy as np

from hazards.data.quarters import quarter_of
from hazards.house_prices.repeat_sales import repeat_sales_index
from hazards.simulation.portfolio import simulate


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the simulator and the index.")
    parser.add_argument("loans", type=int, nargs="?", default=780_443)
    for size in (parser.parse_args().loans, 2_000):
        start = perf_counter()
        simulation = simulate(size, seed=1)
        seconds, loans = perf_counter() - start, simulation.loans
        rows = np.sum(quarter_of(loans.end_date) - quarter_of(loans.origination_date))
        shares = loans.status.value_counts(normalize=True).round(3).to_dict()
        print(f"{size:,} loans in {seconds:.2f} s: {rows:,} loan-quarters, {shares}")

    sales = simulation.sales
    start = perf_counter()
    result = repeat_sales_index(sales)
    print(f"index from {len(sales):,} sales in {perf_counter() - start:.2f} s")
    error = np.log(result.index["index"] / simulation.house_prices.value)
    print(f"root mean square error of the log index: {np.sqrt(np.mean(error**2)):.3f}")
    estimates, years = result.dispersion.values(), np.array([1, 5, 10])
    print("mean A, B, C:", np.mean([astuple(one) for one in estimates], axis=0).round(6))
    ratios = [
        one.variance(4 * years) / simulation.dispersion.variance(4 * years) for one in estimates
    ]
    print(f"estimated over true deviation at {years} years:", np.sqrt(ratios).mean(axis=0).round(2))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"peak memory: {peak / (2**30 if sys.platform == 'darwin' else 2**20):.2f} GiB")


if __name__ == "__main__":
    main()
