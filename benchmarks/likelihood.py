"""The joint likelihood against four peers on a million rows, and its memory on 25 million.

usage: python benchmarks/likelihood.py [speed] [glm] [wide] [memory]

pyfixest runs from .venv-peers (`make peers`) and coxph from Rscript. A peer that is absent is
reported as such. Every peer fits both causes; reading the data is timed for none.
"""

import os
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from measuring import best_of, heading, run, run_hazards, target

import hazards
from pipelines.commands.demo import write_demo

PEERS = Path(__file__).parent.parent / ".venv-peers" / "bin" / "python"
FOUR = ["poption", "pneq", "ltv", "unemploy"]

PYFIXEST = """
import sys, time, warnings, pandas as pd, pyfixest as pf
warnings.simplefilter("ignore")
rows = pd.read_parquet(sys.argv[1])
def fit(data):
    return [pf.fepois(f"{y} ~ {sys.argv[2]} | age", data, vcov="iid") for y in ("y1", "y2")]
fit(rows[:50_000])
started = time.perf_counter()
first = fit(rows)[0].coef().iloc[0]
print(time.perf_counter() - started, first)
"""
COXPH = """
suppressMessages(library(survival)); a <- commandArgs(TRUE); d <- read.csv(a[1])
fit <- function(y) coxph(as.formula(paste0("Surv(start, age, ", y, ") ~ ", a[2])), d)
cat(system.time({first <- coef(fit("y1"))[1]; fit("y2")})[3], first, "\n")
"""
FIRST_CALL = """
import time, hazards
panel, fit = hazards.simulate(2000).panel(), hazards.fit_mle
started = time.perf_counter()
fit(panel, prepay="poption", default="pneq")
print(time.perf_counter() - started)
"""


def million_rows(covariates: int) -> tuple[pd.DataFrame, list[str]]:
    panel = hazards.simulate(32_000, seed=1).panel()[:1_000_000]
    rng = np.random.default_rng(1)
    noise = {f"noise{k}": rng.normal(size=len(panel)) for k in range(covariates - len(FOUR))}
    rows = panel[["loan_id", "age", "event", *FOUR]].assign(**noise)
    return rows.assign(loan_id=rows["loan_id"].cat.codes.astype("int64")), [*FOUR, *noise]


def lifelines_cox(rows: pd.DataFrame, terms: list[str]) -> float:
    from lifelines import CoxTimeVaryingFitter

    columns = {"id_col": "loan_id", "start_col": "start", "stop_col": "age"}
    fits = [
        CoxTimeVaryingFitter().fit(rows[[*columns.values(), y, *terms]], event_col=y, **columns)
        for y in ("y1", "y2")
    ]
    return fits[0].params_.iloc[0]


def statsmodels_glm(rows: pd.DataFrame, terms: list[str]) -> float:
    import statsmodels.api as sm

    design = rows[terms].join(pd.get_dummies(rows["age"].clip(upper=56), dtype=float))
    family = sm.families.Binomial(sm.families.links.CLogLog())
    return next(iter([sm.GLM(rows[y], design, family).fit().params.iloc[0] for y in ("y1", "y2")]))


def speed(covariates: int, with_glm: bool = False) -> None:
    heading(f"One million rows, {covariates} covariates, both causes")
    rows, terms = million_rows(covariates)
    formula = " + ".join(terms)
    fit = hazards.fit_mle(rows, prepay=formula, default=formula)
    ours = best_of(5, lambda: hazards.fit_mle(rows, prepay=formula, default=formula))
    print(f"fit_mle: {ours:.3f} s, poption {fit.params.iloc[0]:.3f}")

    rows = rows.assign(
        start=rows["age"] - 1, y1=1 * (rows["event"] == 1), y2=1 * (rows["event"] == 2)
    )
    peers = {}

    def inside(name, work):
        found = []
        try:
            peers[name] = best_of(1, lambda: found.append(work(rows, terms))), found[0]
        except ValueError as error:
            print(f"{name}: failed ({str(error).splitlines()[0]})")

    with TemporaryDirectory() as scratch:
        if PEERS.exists():
            rows.to_parquet(f"{scratch}/rows.parquet")
            peers["pyfixest fepois"] = run(
                PEERS, "-c", PYFIXEST, f"{scratch}/rows.parquet", formula
            ).output.split()
        if shutil.which("Rscript"):
            rows.to_csv(f"{scratch}/rows.csv", index=False, float_format="%.8g")
            Path(scratch, "cox.R").write_text(COXPH)
            peers["R coxph"] = run(
                "Rscript", f"{scratch}/cox.R", f"{scratch}/rows.csv", formula
            ).output.split()
    for absent in {"pyfixest fepois", "R coxph"} - set(peers):
        print(f"{absent}: not installed")
    inside("lifelines CoxTimeVaryingFitter", lifelines_cox)
    if with_glm:  # it takes minutes
        inside("statsmodels GLM", statsmodels_glm)
    for name, (seconds, first) in peers.items():
        print(f"{name}: {float(seconds):.1f} s, poption {float(first):.3f}")
    fastest = min(float(seconds) for seconds, _ in peers.values())
    target("Speed over the fastest peer", fastest / ours, least=10)


def first_call() -> None:
    with TemporaryDirectory() as empty:
        os.environ["NUMBA_CACHE_DIR"] = empty
        cold, warm = (float(run(sys.executable, "-c", FIRST_CALL).output) for _ in range(2))
        del os.environ["NUMBA_CACHE_DIR"]
    print(f"First call: {cold:.1f} s compiling, once per installation; {warm:.2f} s from the cache")


def memory() -> None:
    heading("780,443 loans from the stored panel")
    with TemporaryDirectory() as scratch:
        study = write_demo(Path(scratch, "inputs"), 780_443)
        text, formula = study.read_text(), " + ".join(FOUR)
        model = f'[models.mle]\nestimator = "mle"\nprepay = "{formula}"\ndefault = "{formula}"\n'
        study.write_text(text[: text.index("\n[models.")] + "\n" + model)
        print(run_hazards("panel", study, "--out", scratch).output.splitlines()[3])
        fitted = run_hazards("estimate", study, "--out", scratch)
    print(f"hazards estimate: {fitted.seconds:.1f} s")
    target("Peak memory, GiB", fitted.gib, most=2)


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["speed", "glm", "wide", "memory"]
    if "speed" in wanted:
        speed(4, with_glm="glm" in wanted)
        first_call()
    if "wide" in wanted:
        speed(20)
    if "memory" in wanted:
        memory()
