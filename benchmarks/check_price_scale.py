"""How far FHFA's indexes fell in the last crisis, against the Federal Reserve's.

    python benchmarks/check_price_scale.py LOANS.csv hpi_at_state.csv HISTORY.csv

LOANS has each loan's `state` and `amount`, which weigh the states. The others are FHFA's
all-transactions indexes and the Federal Reserve's historic domestic table. None is in this
repository. The ratio of the log changes is a candidate for `house_price_scale`.
"""

import sys

import numpy as np
import pandas as pd

PEAK, TROUGH = "2006 Q4", "2011 Q4"


def main(loans_file: str, index_file: str, history_file: str) -> None:
    national = pd.read_csv(history_file, index_col="Date")["House Price Index (Level)"]
    rows = pd.read_csv(index_file, names=["state", "year", "quarter", "level"])
    rows["date"] = rows["year"].astype(str) + " Q" + rows["quarter"].astype(str)
    levels = rows.pivot(index="state", columns="date", values="level")
    by_state = np.log(levels[TROUGH] / levels[PEAK])
    loans = pd.read_csv(loans_file, usecols=["state", "amount"])
    lent = loans.groupby("state")["amount"].sum().reindex(by_state.index, fill_value=0)
    theirs = np.log(national[TROUGH] / national[PEAK])
    log_changes = {
        "The Federal Reserve's index": theirs,
        f"FHFA's, the mean of {len(by_state)} indexes": by_state.mean(),
        "FHFA's, weighted by the amounts lent": np.average(by_state, weights=lent),
        "FHFA's for California": by_state["CA"],
    }
    print(f"From {PEAK} to {TROUGH}: the change, and its log over the Federal Reserve's")
    for name, change in log_changes.items():
        print(f"{name:<40}{np.expm1(change):>7.1%}{change / theirs:>7.2f}")
    print(f"{loans['state'].isin(by_state.index).sum():,} of {len(loans):,} loans have an index.")


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
