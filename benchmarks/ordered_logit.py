"""The ordered logit on simulated loan-months: `speed` beside its peers, or peak `memory`."""

import multiprocessing
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import best_of, heading, run, target

from hazards.compute.workers import Workers
from hazards.data.partitions import PartitionedPanel
from hazards.status.ordered import fit_ordered_logit
from hazards.status.states import STATES

TRUTH = {f"x{k}": (k - 3.5) / 10 for k in range(8)}
FORMULA, ROWS, MONTHS = " + ".join(TRUTH), 250_000, 50
POLR = """d <- read.csv(commandArgs(TRUE)[1]); d$y <- factor(d$y)
t <- system.time(m <- MASS::polr(y ~ ., d, Hess = TRUE))
cat(t[["elapsed"]], coef(m), fill = TRUE)"""


@dataclass(frozen=True)
class Simulated:
    number: int

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        random = np.random.default_rng(self.number)
        x = 4 * random.random((len(TRUTH), ROWS)) - 2
        latent = np.array(list(TRUTH.values())) @ x + random.logistic(size=ROWS)
        rows = dict(zip(TRUTH, x, strict=True))
        rows["loan_id"] = (self.number * ROWS + np.arange(ROWS)) // MONTHS
        rows["previous"] = pd.Categorical.from_codes(np.ones(ROWS, dtype=int), STATES)
        rows["state"] = pd.Categorical.from_codes(np.digitize(latent, [-3, 2.5]), STATES)
        return pd.DataFrame({name: rows[name] for name in columns}, copy=False)

    def read_before_entry(self, columns: Sequence[str]) -> None:
        return None


COLUMNS = ("loan_id", "previous", "state", *TRUTH)


def ordered_model(rows: pd.DataFrame) -> None:
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    model = OrderedModel(rows["y"], rows[list(TRUTH)], distr="logit")
    seconds = best_of(1, lambda: model.fit(method="lbfgs", disp=False))
    print(f"OrderedModel: {seconds:.1f} s", flush=True)


def speed() -> None:
    heading("Ordered logit: a million simulated loan-months, 8 terms")
    rows = pd.concat([Simulated(k).read(COLUMNS) for k in range(4)], ignore_index=True)
    options = {"covariance": "unadjusted", "holdout": 0, "marginal_effects": False}
    fit = fit_ordered_logit(rows, formula=FORMULA, **options)
    ours = best_of(2, lambda: fit_ordered_logit(rows, formula=FORMULA, **options))
    full = best_of(1, lambda: fit_ordered_logit(rows, formula=FORMULA))
    print(f"Ours: {ours:.2f} s; with hold-out, clustering and effects: {full:.2f} s", flush=True)
    plain = rows[list(TRUTH)].assign(y=rows["state"].cat.codes)
    with tempfile.TemporaryDirectory() as folder:
        from pyarrow import Table, csv

        path = Path(folder, "rows.csv")
        csv.write_csv(Table.from_pandas(plain), path)
        polr, *estimates = map(
            float, run("Rscript", "-e", POLR.replace("\n", "; "), path).output.split()
        )
    gap = np.abs(fit.params.to_numpy() - estimates).max()
    print(f"polr: {polr:.1f} s; largest difference in a coefficient {gap:.1g}", flush=True)
    peer = multiprocessing.Process(target=ordered_model, args=(plain,))
    waited = best_of(1, lambda: (peer.start(), peer.join(polr + 5)))
    if peer.is_alive():
        peer.terminate()
        print(f"OrderedModel: stopped unfinished after {waited:.0f} s")
    target("Times as fast as the faster peer", min(polr, waited) / ours, least=10)


def stream(millions: int) -> None:
    partitions = tuple(Simulated(k) for k in range(4 * millions))
    panel = PartitionedPanel(COLUMNS, partitions, ROWS * len(partitions), Workers())
    fit = fit_ordered_logit(panel, formula=FORMULA)
    print(f"Largest error: {np.abs(fit.params.to_numpy() - list(TRUTH.values())).max():.1g}")


if __name__ == "__main__":
    task, millions = [*sys.argv[1:], "both"][0], int([*sys.argv[2:], 100][0])
    if task == "stream":
        stream(millions)
    if task in ("speed", "both"):
        speed()
    if task in ("memory", "both"):
        heading(f"Ordered logit: {millions} million simulated loan-months, 8 terms")
        done = run(sys.executable, __file__, "stream", millions)
        print(f"{done.seconds:.0f} s. {done.output}")
        target("Peak GiB", done.gib, most=4)
