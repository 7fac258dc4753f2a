"""Simulated monthly histories for any loans. Arrears come and go, and deepen before a default."""

import numpy as np
import pandas as pd


def monthly_history(loans, seed=0):
    """About one record in fifty is missing, and some late loans are in forbearance."""
    rng = np.random.default_rng(seed)
    first, last = (
        pd.to_datetime(loans[name]).to_numpy().astype("datetime64[M]")
        for name in ("origination_date", "end_date")
    )
    lives, defaults = (last - first).astype(int), (loans["status"] == "defaulted").to_numpy()
    arrears, months = np.zeros(len(loans), dtype=int), []
    for age in range(1, lives.max() + 1):
        draw = rng.random(len(loans))
        falls_behind = draw < np.where(arrears > 0, 0.55, 0.04 * loans["ltv"].to_numpy())
        falls_behind |= defaults & (lives - age < 7)
        arrears = np.where(falls_behind, arrears + 1, np.where(draw > 0.75, 0, arrears))
        record = {
            "loan_id": loans["loan_id"].to_numpy(),
            "month": first + age,
            "delinquency": arrears,
            "forbearance": (arrears > 0) & (rng.random(len(loans)) < 0.2),
        }
        months.append(pd.DataFrame(record)[(age <= lives) & (rng.random(len(loans)) > 0.02)])
    return pd.concat(months).sort_values(["loan_id", "month"], ignore_index=True)
