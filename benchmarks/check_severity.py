"""The severity regression on 15,274 real Fannie Mae defaults in North Carolina.

usage: python benchmarks/check_severity.py extracted_loan.csv hpi_at_state.csv MORTGAGE30US.csv

The first file is `data/extracted_loan.csv` of github.com/RaidenHan/two-stage-lgd, whose author
worked out the loss rates and bounded them to 0-1. The others are FHFA's and FRED's. None is in this
repository. The loans have no insured share, so an LTV over 0.8 stands for it.
"""

import sys

import numpy as np
import pandas as pd
from measuring import target

import hazards
from hazards.projection.book import FrameBook
from hazards.projection.severity import regress_severity

REFERENCE = {"intercept": 0.081, "cltv": 0.255, "mortgage_insurance": -0.174, "log_amount": -0.129}
"""An earlier regression on the same file, with CLTV two quarters after the last payment."""

losses_file, index_file, rate_file = sys.argv[1:]
raw = pd.read_csv(losses_file, parse_dates=["ORIG_DATE", "LAST_PAID_INSTALLMENT_DATE"])
loans = pd.DataFrame(
    {
        "loan_id": raw.index.astype(str),
        "origination_date": raw["ORIG_DATE"],
        "end_date": raw["LAST_PAID_INSTALLMENT_DATE"] + pd.DateOffset(months=6),
        "status": "defaulted",
        "note_rate": raw["ORIG_RATE"] / 100,
        "ltv": raw["OLTV"] / 100,
        "term_months": 360,  # the file has no term
        "amount": raw["ORIG_UPB"],
        "state": "NC",
        "mortgage_insurance": (raw["OLTV"] > 80).astype(float),
        "balance_at_default": raw["LAST_UPB"],
        "loss": raw["LOSS_GIVEN_DEFAULT"] * raw["LAST_UPB"],
    }
)
loans = loans[loans["end_date"] >= loans["origination_date"]]
market = {
    "rate": hazards.read_rate(rate_file),
    "house_prices": hazards.read_house_prices(index_file, by="state"),
    "variance": (0, 0.0025, 0),
}
found = regress_severity(FrameBook.of(loans, None, None, **market).book(), None)

index = pd.read_csv(index_file, names=["state", "year", "quarter", "level"]).query("state == 'NC'")
levels = index.set_index(4 * index["year"] + index["quarter"])["level"]
made, ended = (4 * loans[d].dt.year + loans[d].dt.quarter for d in ("origination_date", "end_date"))
growth = ended.map(levels) / made.map(levels)


def by_hand(share_owed: pd.Series) -> np.ndarray:
    x = np.column_stack(
        [
            np.ones(len(loans)),
            loans["ltv"] * share_owed / growth,
            loans["mortgage_insurance"],
            np.log(loans["amount"] / 200_000),
        ]
    )
    rate = (loans["loss"] / loans["balance_at_default"]).to_numpy()
    known, root = np.isfinite(x.sum(axis=1) + rate), np.sqrt(loans["balance_at_default"].to_numpy())
    return np.linalg.lstsq((x * root[:, None])[known], (rate * root)[known])[0]


quarterly = 1 + loans["note_rate"] / 4
scheduled = (quarterly**120 - quarterly ** np.maximum(ended - made, 1)) / (quarterly**120 - 1)
table = pd.DataFrame(
    {
        "ours": {"intercept": found.severity.values[0], **found.severity.slopes},
        "error": found.errors,
        "reference": REFERENCE,
    }
)
table["NumPy, scheduled balance"] = by_hand(scheduled)
table["NumPy, last balance"] = by_hand(loans["balance_at_default"] / loans["amount"])
print(f"{found.used:,} of {len(raw):,} defaults; left out for want of {dict(found.left_out)}")
print(f"Mean severity {found.mean:.3f}, R-squared {found.r_squared:.3f}")
print(table.round(4).to_string())
gap = (table["ours"] - table["NumPy, scheduled balance"]).abs().max()
target("Largest difference from NumPy on the scheduled balance", gap, most=1e-6)
