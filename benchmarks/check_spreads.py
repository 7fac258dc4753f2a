"""Compare the spread regression with statsmodels' OLS, on a loan table and FRED's GS10.

    python benchmarks/check_spreads.py LOANS.csv GS10.csv OUT

The table has `state`, `fico` and `amount`, and its rates and LTVs are in percent.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf


def main(loan_file: Path, yield_file: Path, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    (out / "study.toml").write_text(
        f"[loans]\npath = {json.dumps(str(loan_file))}\n"
        f"[market.series.gs10]\npath = {json.dumps(str(yield_file))}\n"
        '[models.spread]\nestimator = "spread"\narea = "state"\nformula = "fico + log(amount)"\n'
    )
    command = Path(sys.executable).with_name("hazards")
    subprocess.run([command, "run", out / "study.toml", "--out", out], check=True)
    ours = pd.read_csv(out / "reports" / "study" / "spread_buckets.csv").dropna()

    loans, yields = pd.read_csv(loan_file), pd.read_csv(yield_file, index_col=0).iloc[:, 0]
    yields.index = pd.PeriodIndex(yields.index, freq="M")
    month = pd.PeriodIndex(loans["origination_date"], freq="M")
    loans["spread"] = loans["note_rate"] - yields.reindex(month - 1).to_numpy()
    loans = loans.assign(year=month.year, bucket=np.ceil(loans["ltv"] / 5))
    loans = loans.query("45 < ltv <= 100 and term_months >= 180").dropna(subset=["fico", "amount"])
    for controls, more in (("without", ""), ("with", " + fico + np.log(amount)")):
        peer = smf.ols("spread ~ C(bucket) + C(state) + C(year)" + more, loans).fit()
        theirs = np.column_stack([v.filter(like="bucket") for v in (peer.params, peer.bse)])
        own = ours.loc[ours["controls"] == controls, ["estimate", "std_error"]].to_numpy()
        gap = np.abs(own - theirs).max()
        print(f"{controls} controls: {peer.nobs:,.0f} loans, largest difference {gap:.1e}")
        if not gap < 1e-7:
            sys.exit("The regressions disagree.")


if __name__ == "__main__":
    main(*(Path(argument).absolute() for argument in sys.argv[1:]))
