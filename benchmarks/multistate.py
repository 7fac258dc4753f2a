"""The multistate model on simulated loan-quarters: `speed` beside statsmodels, or peak `memory`."""

import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from measuring import heading, run, target

from hazards.compute.workers import Workers
from hazards.covariates.payment_states import NEXT_STATE, STATE, STATES
from hazards.data.partitions import PartitionedPanel
from hazards.estimators.multistate.fit import fit_multistate

OUTCOMES = (*STATES, "prepaid", "defaulted")
# Quarterly percentages where the terms are zero, from each state to each outcome.
ROLL_RATES = np.array(
    [
        [94.3, 0, 1.7, 0.4, 0, 3.6, 0],
        [0, 82, 12, 3.5, 0, 2.5, 0],
        [36, 5, 35, 21, 0, 3, 0],
        [0, 12, 7, 25, 52, 2, 2],
        [0, 7, 1, 2, 76, 2, 10],
    ]
)
TERMS = [f"x{k}" for k in range(8)]
SLOPES = np.random.default_rng(0).normal(0, 0.2, (*ROLL_RATES.shape, len(TERMS)))
COLUMNS = ("loan_id", "age", "event", STATE, NEXT_STATE, *TERMS)
KEPT = 2**27  # bytes of rows held in memory; the rest go to a file
ROWS, LOANS, AGES = 250_000, 14_000, 40  # of a partition; the loans give more rows than are kept


def simulate(number: int) -> pd.DataFrame:
    random, quarters = np.random.default_rng(number), []
    loans, states = number * LOANS + np.arange(LOANS), np.zeros(LOANS, dtype=int)
    for age in range(1, AGES + 1):
        x = random.standard_normal((len(loans), len(TERMS)))
        x[:, 1] = x[:, 1] > 0.5  # a dummy and a skewed term, since normal ones flatter our start
        x[:, 2] = np.abs(x[:, 2]) * 2 - 1.6
        odds = (ROLL_RATES[states] * np.exp(np.einsum("rot,rt->ro", SLOPES[states], x))).cumsum(1)
        ends = np.sum(odds < random.random((len(loans), 1)) * odds[:, -1:], axis=1)
        quarters.append(pd.DataFrame(x, columns=TERMS).assign(loan_id=loans, age=age))
        quarters[-1] = quarters[-1].assign(start=states, end=ends)
        loans, states = loans[ends < len(STATES)], ends[ends < len(STATES)]
    rows = pd.concat(quarters).sort_values("loan_id", kind="stable", ignore_index=True)[:ROWS]
    event = np.maximum(rows["end"] - len(STATES) + 1, 0)
    codes = {STATE: rows["start"], NEXT_STATE: rows["end"].where(event == 0, -1)}
    states_by_name = {name: pd.Categorical.from_codes(own, STATES) for name, own in codes.items()}
    return rows.assign(event=event, **states_by_name)


def mnlogit(rows: pd.DataFrame, terms: list[str]) -> pd.DataFrame:
    """One fit for each starting state, by Newton's method, with staying as the base."""
    import statsmodels.api as sm

    found = {}
    for start, own in rows.groupby("start"):
        ends, outcome = np.unique(own["end"].where(own["end"] != start, -1), return_inverse=True)
        fit = sm.MNLogit(outcome, sm.add_constant(own[terms].to_numpy())).fit(disp=False)
        for end, estimates, errors in zip(ends[1:], fit.params.T, fit.bse.T, strict=True):
            table = pd.DataFrame({"estimate": estimates, "error": errors}, ["constant", *terms])
            found[f"{STATES[start]} to {OUTCOMES[end]}"] = table
    return pd.concat(found)


def timed(repeats: int, work: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, and the least seconds by the clock and of the processor."""
    timings = []
    for _ in range(repeats):
        started = np.array([time.perf_counter(), time.process_time()])
        result = work()
        timings.append([time.perf_counter(), time.process_time()] - started)
    return result, *np.min(timings, axis=0)


def speed(rows: pd.DataFrame, terms: list[str]) -> None:
    heading(f"Multistate model: {len(rows):,} simulated loan-quarters, {len(terms)} terms")
    panel, formula = rows[list(COLUMNS)], " + ".join(terms)
    fit, ours, our_cpu = timed(3, lambda: fit_multistate(panel, formula=formula))
    peer, theirs, their_cpu = timed(1, lambda: mnlogit(rows, terms))
    print(f"Ours: {ours:.2f} s, {our_cpu:.2f} CPU s, {fit.statistics['iterations']} Newton steps")
    print(f"MNLogit: {theirs:.2f} s, {their_cpu:.2f} CPU s ({their_cpu / our_cpu:.1f} times)")
    gaps = (fit.params - peer["estimate"]).abs(), (fit.std_errors / peer["error"] - 1).abs()
    estimates, errors = (gap.max(skipna=False) for gap in gaps)
    print(f"Largest difference: {estimates:.1g} in an estimate, {errors:.1g} of an error")
    target("Times as fast as MNLogit", theirs / ours, least=20)


@dataclass(frozen=True)
class Stored:
    """A simulated partition in a Parquet file, under loan ids of its own."""

    path: str
    number: int

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        rows = pd.read_parquet(self.path, columns=list(columns))
        if "loan_id" in rows:
            rows["loan_id"] += self.number * LOANS
        return rows

    def read_before_entry(self, columns: Sequence[str]) -> None:
        return None


def stream(millions: int, path: str) -> None:
    partitions = tuple(Stored(path, k) for k in range(4 * millions))
    panel = PartitionedPanel(COLUMNS, partitions, ROWS * len(partitions), Workers(kept_bytes=KEPT))
    fit_multistate(panel, formula=" + ".join(TERMS))


def memory(sizes: Sequence[int]) -> None:
    heading("Multistate model out of core: copies of one simulated partition, 8 terms")
    with tempfile.NamedTemporaryFile(suffix=".parquet") as file:
        simulate(0).to_parquet(file.name, compression=None, use_dictionary=[STATE, NEXT_STATE])
        for millions in sizes:
            done = run(sys.executable, __file__, "stream", millions, file.name)
            seconds = f"{done.seconds:.0f} s, {done.cpu_seconds:.0f} CPU s"
            print(f"{millions} million rows: {seconds}, {done.gib:.2f} GiB", flush=True)


if __name__ == "__main__":
    task, *given = sys.argv[1:] or ["both"]
    if task == "stream":
        stream(int(given[0]), given[1])
    if task in ("speed", "both"):
        import statsmodels.api  # noqa: F401 (its loading is not timed)

        simulated = pd.concat([simulate(k) for k in range(4)], ignore_index=True)
        for count in map(int, given or (4, 8)):
            speed(simulated, TERMS[:count])
    if task in ("memory", "both"):
        memory([*map(int, given)] or [2, 8])
