"""The pipeline at the size of the 1996 paper, and its panel against plain pandas.

usage: python benchmarks/pipeline.py [LOANS]

The pandas version needs about 12 GiB at the full size.
"""

import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from measuring import heading, run, run_hazards, target
from scipy import special

from pipelines.commands.demo import write_demo
from pipelines.running.store import Store
from pipelines.stored.market import load_market


def pandas_panel(data: Path, path: Path) -> None:
    """The demo's panel from the same stage inputs, with the same lattice table."""
    store = Store(data, data)
    market = load_market(store.finished("market").output, store.finished("index").output)
    loans = pd.read_parquet(data / "loans").drop(columns="_line")
    text = ["loan_id", "metro", "district", "region"]
    loans[text] = loans[text].astype("category")

    def look_up(series, frame, quarter):
        rows = pd.Index(series.areas).get_indexer(frame[series.by].cat.categories)
        return series.values[rows[frame[series.by].cat.codes], quarter - series.first]

    def quarters(name):
        dates = pd.to_datetime(loans.pop(name))
        return (4 * dates.dt.year + dates.dt.quarter - 1).to_numpy()

    def annuity(rate, n):
        return (1 - (1 + rate / 4) ** -n) / (rate / 4)

    start, end = quarters("origination_date"), quarters("end_date")
    event = loans.pop("status").map({"censored": 0, "prepaid": 1, "defaulted": 2}).to_numpy("int8")
    monthly = loans["note_rate"] / 12
    payment = loans["amount"] * monthly / (1 - (1 + monthly) ** -loans["term_months"])
    loans = loans.drop(columns="first_observed").assign(
        vintage=(start // 4).astype("int16"),
        sato=loans["note_rate"] - look_up(market.rate, loans, start),
        income_ratio=loans["income"] / look_up(market.series["median_income"], loans, start),
        payment_to_income=12 * payment / loans["income"],
        income_group=lambda f: pd.cut(
            f["income_ratio"], [0, 0.6, 1, 1.5, np.inf], labels=list("abcd")
        ),
        ltv_group=pd.cut(loans["ltv"], [0, 0.8, 0.9499, np.inf], labels=list("abc")),
    )
    exit_age = np.maximum(end - start, 1)
    loan = np.repeat(np.arange(len(loans)), exit_age)
    panel = loans.take(loan).reset_index(drop=True)
    age = np.arange(len(loan)) - (np.cumsum(exit_age) - exit_age)[loan] + 1
    quarter, term = start[loan] + age, np.ceil(panel["term_months"].to_numpy() / 3).astype(int)
    panel["age"], panel["year"] = age.astype("int16"), (quarter // 4).astype("int16")
    panel["event"] = np.where(age == exit_age[loan], event[loan], 0)
    panel["quarter"] = quarter.astype("int16")
    panel["market_rate"] = look_up(market.rate, panel, quarter)
    balance = annuity(panel["note_rate"], term - age)
    panel["poption"] = 1 - balance / annuity(panel["market_rate"], term - age)
    in_the_money = panel["poption"].clip(lower=0)
    panel["burnout"] = in_the_money.groupby(loan).cumsum() - in_the_money
    panel["season"] = pd.Categorical.from_codes(quarter % 4, ["Q1", "Q2", "Q3", "Q4"])
    codes, rates = pd.factorize(panel["market_rate"])
    panel["latpoption"] = 1 - balance / market.lattice.annuities(rates, 120)[codes, term - age]
    prices = market.house_prices
    growth = look_up(prices, panel, quarter) / look_up(prices, loans, start)[loan]
    panel["cltv"] = panel["ltv"] * balance / annuity(panel["note_rate"], term) / growth
    panel["eqr"] = 1 - panel["cltv"]
    z = np.log(panel["cltv"]) / np.sqrt(market.variances(120))[prices.locate(loans)[loan], age]
    panel["pneq"], panel["logpneq"] = special.ndtr(z), 0.01 * special.log_ndtr(z)
    for name, series in market.series.items():
        panel[name] = look_up(series, panel, quarter)
    panel.to_parquet(path)


def main(size: int) -> None:
    heading(f"The demo study on {size:,} simulated loans")
    with TemporaryDirectory() as scratch:
        out = Path(scratch)
        run_hazards("demo", "--size", 20_000, "--stage", "sample", "--out", out / "compile")
        study = write_demo(out / "inputs", size)
        first = run_hazards("run", study, "--out", out)
        print(first.output.split("\n\n")[0])
        study.write_text(
            study.read_text().replace("poption + pneq + income_ratio", "poption + eqr", 1)
        )
        rerun = run_hazards("run", study, "--out", out)

        data = out / "data" / "demo"
        shutil.rmtree(data / "panel")
        ours = run_hazards("panel", study, "--out", out)
        peer = run(sys.executable, __file__, "--pandas", data, out / "peer.parquet")
        for column in ("event", "poption", "latpoption", "pneq", "logpneq", "burnout", "divorce"):
            both = (
                pd.read_parquet(p, columns=[column]) for p in (data / "panel", out / "peer.parquet")
            )
            np.testing.assert_allclose(*both, rtol=1e-8, atol=1e-12, err_msg=column)

    print(f"hazards panel: {ours.seconds:.1f} s, {ours.gib:.2f} GiB, start-up included.")
    print(f"Plain pandas: {peer.seconds:.1f} s, {peer.gib:.2f} GiB, start-up included.")
    print(f"Whole run: {first.seconds:.1f} s. Rerun after a formula edit: {rerun.seconds:.1f} s.")
    target("Panel speed over pandas", peer.seconds / ours.seconds, least=5)
    target("Peak memory of the whole run, GiB", first.gib, most=2)
    target("Rerun time over first run", rerun.seconds / first.seconds, most=0.2)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--pandas"]:
        pandas_panel(Path(sys.argv[2]), Path(sys.argv[3]))
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 780_443)
