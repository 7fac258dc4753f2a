"""Our results on the 2006 Freddie Mac loans, beside reference estimates.

usage: python benchmarks/check_real_loans.py STUDY.toml REFERENCE_ESTIMATES.csv

The loans may not be redistributed, so neither file is in this repository.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from measuring import run_hazards, target

study, reference = map(Path, sys.argv[1:])
with TemporaryDirectory() as out:
    print(run_hazards("estimate", study, "--out", out).output)
    reports = Path(out, "reports", study.stem)
    columns = ["poption", "latpoption", "eqr", "pneq", "unemploy"]
    print(
        pd.read_parquet(Path(out, "data", study.stem, "panel"), columns=columns)
        .mean()
        .map("{:.8f}".format)
    )
    print((reports / "ledger.csv").read_text(), (reports / "statistics.csv").read_text())
    keys = ["model", "equation", "term"]
    ours = pd.read_csv(reports / "estimates.csv", index_col=keys)[["estimate", "std_error"]]
expected = pd.read_csv(reference, index_col=keys).loc[ours.index]
target(
    f"Largest relative difference in {ours.size} numbers",
    (ours / expected - 1).abs().max().max(),
    most=1e-5,
)
