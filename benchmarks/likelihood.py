"""The joint likelihood against five peers on a million rows, and its memory on 25 million.

usage: python benchmarks/likelihood.py [everyday] [pyfixest] [types] [speed] [glm] [wide] [memory]
                                       [levels] [STUDY]

`everyday` times three models against glum, and with `pyfixest` against that too, which takes
minutes. `types` times two borrower types against the plain likelihood. STUDY is the data folder of
a study on real loans, such as data/vintages, whose panel has fico, purpose, occupancy and zip3.
With it, those two run on a million of its rows too.

glum and pyfixest run from .venv-peers (`make peers`) and coxph from Rscript. A peer that is absent
is reported as such. Every peer fits both causes; reading the data is timed for none.
"""

import json
import os
import shutil
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from measuring import best_of, heading, run, run_hazards, target
from monte_carlo import TYPES

import hazards
from hazards.formulas.design import formula_columns
from pipelines.commands.demo import write_demo

PEERS = Path(__file__).parent.parent / ".venv-peers" / "bin" / "python"
POISSON_PEERS = ("glum", "pyfixest")
FOUR = ["poption", "pneq", "ltv", "unemploy"]
EVERYDAY = {  # the formula, and what is absorbed
    "Four plain terms": (" + ".join(FOUR), []),
    "Two splines, two categories, five plain terms": (
        "bs(poption, df=5) + bs(cltv, df=5) + purpose + occupancy"
        " + pneq + ltv + unemploy + fico + sato",
        [],
    ),
    "350 absorbed levels": (" + ".join(FOUR), ["zone"]),
}
FURTHEST = 2.0  # standard errors, by which a peer's Poisson estimate may differ from ours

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


def poisson_peer(name: str, file: str, formula: str, absorb: list[str]) -> tuple[float, dict]:
    """The seconds, and each cause's estimates by term."""
    script = Path(__file__).with_name("likelihood_peers.py")
    output = run(PEERS, script, name, file, formula, "age", *absorb).output
    return tuple(json.loads(output.splitlines()[-1]))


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
            for name in POISSON_PEERS:
                seconds, found = poisson_peer(name, f"{scratch}/rows.parquet", formula, [])
                peers[name] = seconds, found["prepay"]["poption"]
        if shutil.which("Rscript"):
            rows.to_csv(f"{scratch}/rows.csv", index=False, float_format="%.8g")
            Path(scratch, "cox.R").write_text(COXPH)
            peers["R coxph"] = run(
                "Rscript", f"{scratch}/cox.R", f"{scratch}/rows.csv", formula
            ).output.split()
    for absent in {*POISSON_PEERS, "R coxph"} - set(peers):
        print(f"{absent}: not installed")
    inside("lifelines CoxTimeVaryingFitter", lifelines_cox)
    if with_glm:  # it takes minutes
        inside("statsmodels GLM", statsmodels_glm)
    for name, (seconds, first) in peers.items():
        print(f"{name}: {float(seconds):.1f} s, poption {float(first):.3f}")
    fastest = min(float(seconds) for seconds, _ in peers.values())
    target("Speed over the fastest peer", fastest / ours, least=12)


def everyday_rows(study: str | None, types: list | None = None) -> pd.DataFrame:
    """About a million rows with two categories and 350 zones: real ones, or else simulated,
    with any `types` of borrower."""
    if study:
        panel = hazards.open_study(study).panel.dropna(subset=[*FOUR, "fico", "zip3"])
        ids = panel["loan_id"].astype(str)
        rows = panel[pd.util.hash_array(ids.to_numpy()) % len(panel) < 1_000_000]
        commonest = rows["zip3"].value_counts().index[:349]
        rows = rows.assign(
            zone=rows["zip3"].astype(str).where(rows["zip3"].isin(commonest), "rest")
        )
    else:
        rows = hazards.simulate(32_000, seed=1, types=types).panel()[:1_000_000]
        rng = np.random.default_rng(1)
        loan = rows["loan_id"].cat.codes.to_numpy()
        drawn = {
            "purpose": rng.choice(["purchase", "cash_out", "no_cash_out"], 32_000),
            "occupancy": rng.choice(["primary", "second_home", "investment"], 32_000),
            "zone": rng.integers(0, 350, 32_000).astype(str),
            "fico": rng.normal(720, 50, 32_000).round(),
        }
        rows = rows.assign(**{name: values[loan] for name, values in drawn.items()})
    texts = ["loan_id", "purpose", "occupancy", "zone"]
    rows = rows[[*texts, "age", "event", *FOUR, "cltv", "fico", "sato"]].reset_index(drop=True)
    return rows.astype(dict.fromkeys(texts, str)).astype(dict.fromkeys(texts, "category"))


def bare_pass(rows: pd.DataFrame, columns: list[str]) -> float:
    """The seconds to read each of these columns once, on one thread: no fit can take much less."""
    arrays = [np.asarray(getattr(rows[name].array, "codes", rows[name])) for name in columns]
    return best_of(5, lambda: [values.max() for values in arrays])


def everyday(rows: pd.DataFrame, kind: str, peers: Sequence[str]) -> None:
    heading(f"{len(rows):,} {kind} rows, both causes, the whole call with standard errors")
    with TemporaryDirectory() as scratch:
        rows.to_parquet(file := f"{scratch}/rows.parquet")
        for name, (formula, absorb) in EVERYDAY.items():
            call = partial(hazards.fit_mle, rows, prepay=formula, default=formula, absorb=absorb)
            fit, ours = call(), best_of(5, call)
            bare = bare_pass(rows, ["loan_id", "age", "event", *formula_columns(formula), *absorb])
            print(f"{name}: fit_mle {ours:.3f} s, {ours / bare:.0f} bare passes of {bare:.4f} s")
            if not PEERS.exists():
                print("glum and pyfixest: not installed")
                continue
            seconds = {}
            for peer in peers:
                seconds[peer], found = poisson_peer(peer, file, formula, absorb)
                plain = fit.params[fit.params.index.get_level_values("term").isin(rows.columns)]
                theirs = [found[cause][term] for cause, term in plain.index]
                gap = ((plain - theirs) / fit.std_errors[plain.index]).abs().max(skipna=False)
                print(f"{name}: {peer} {seconds[peer]:.2f} s, estimates within {gap:.2f} errors")
                if not gap < FURTHEST:
                    sys.exit(f"{peer} does not agree with fit_mle.")
            fastest = min(seconds, key=seconds.__getitem__)
            target(f"Speed over {fastest}", seconds[fastest] / ours, least=12)


def two_types(rows: pd.DataFrame, kind: str) -> None:
    heading(f"{len(rows):,} {kind} rows, four plain terms, two borrower types from four starts")
    formula = " + ".join(FOUR)
    call = partial(hazards.fit_mle, prepay=formula, default=formula)
    call(rows[:50_000], mass_points=2, restarts=1)  # compiling is not timed
    plain, fits = best_of(5, partial(call, rows)), []
    mixed = best_of(2, lambda: fits.append(call(rows, mass_points=2)))
    value = fits[0].statistics["log_likelihood"]
    print(f"One type: {plain:.3f} s. Two types: {mixed:.2f} s, log-likelihood {value:.4f}")
    target("Time over the plain likelihood's", mixed / plain, most=20)


def first_call() -> None:
    with TemporaryDirectory() as empty:
        os.environ["NUMBA_CACHE_DIR"] = empty
        cold, warm = (float(run(sys.executable, "-c", FIRST_CALL).output) for _ in range(2))
        del os.environ["NUMBA_CACHE_DIR"]
    print(f"First call: {cold:.1f} s compiling, once per installation; {warm:.2f} s from the cache")


def memory(levels: int = 0) -> None:
    heading(f"780,443 simulated loans from the stored panel, {levels:,} absorbed levels")
    with TemporaryDirectory() as scratch:
        study = write_demo(Path(scratch, "inputs"), 780_443)
        text, formula = study.read_text(), " + ".join(FOUR)
        model = f'[models.mle]\nestimator = "mle"\nprepay = "{formula}"\ndefault = "{formula}"\n'
        if levels:
            model += 'absorb = ["zone"]\n'
            for file in Path(scratch, "inputs", "loans").glob("*.csv"):
                loans = pd.read_csv(file, dtype=str)
                zones = np.random.default_rng(1).integers(0, levels, len(loans))
                loans.assign(zone=zones).to_csv(file, index=False)
        study.write_text(text[: text.index("\n[models.")] + "\n" + model)
        print(run_hazards("panel", study, "--out", scratch).output.splitlines()[3])
        fitted = run_hazards("estimate", study, "--out", scratch)
    print(f"hazards estimate: {fitted.seconds:.1f} s")
    target("Peak memory, GiB", fitted.gib, most=4 if levels else 2)


if __name__ == "__main__":
    everything = ["everyday", "pyfixest", "types", "speed", "glm", "wide", "memory", "levels"]
    wanted = sys.argv[1:] or everything
    studies = [word for word in wanted if Path(word, "panel").is_dir()]
    for study in [*studies, None] if {"everyday", "types"} & set(wanted) else ():
        rows, kind = everyday_rows(study), "real" if study else "simulated"
        if "everyday" in wanted:
            everyday(rows, kind, POISSON_PEERS if "pyfixest" in wanted else ["glum"])
        if "types" in wanted:
            two_types(rows if study else everyday_rows(None, TYPES), kind)
    if "levels" in wanted:
        memory(levels=5_000)
    if "speed" in wanted:
        speed(4, with_glm="glm" in wanted)
        first_call()
    if "wide" in wanted:
        speed(20)
    if "memory" in wanted:
        memory()
