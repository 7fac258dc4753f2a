"""Poisson fits of both causes, with standard errors, for likelihood.py. It runs in .venv-peers.

usage: likelihood_peers.py PEER ROWS.parquet FORMULA EFFECT...

A loan that ends is at risk for half of its last quarter, which brings a Poisson fit close to the
grouped-time likelihood. Prints the seconds and each cause's estimates as JSON.
"""

import json
import re
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

CAUSES = {"prepay": 1, "default": 2}
Estimates = dict[str, dict[str, float]]


def glum(rows: pd.DataFrame, formula: str, effects: list[str]) -> Estimates:
    """Categories stay codes, and the splines are worked out once for both causes.

    Of its solvers, IRLS on scaled predictors is the quickest that comes within a tenth of a
    standard error of the maximum.
    """
    from glum import GeneralizedLinearRegressor
    from sklearn.preprocessing import SplineTransformer

    columns = {}
    for term in [*formula.split(" + "), *effects]:
        if spline := re.fullmatch(r"bs\((\w+), df=(\d+)\)", term):
            basis = SplineTransformer(int(spline[2]) - 1, knots="quantile", include_bias=False)
            values = basis.set_params(order="F").fit_transform(rows[[spline[1]]])
            columns |= {f"{term}{k}": own for k, own in enumerate(values.T)}
        else:
            columns[term] = rows[term]
    x, offset, found = pd.DataFrame(columns, copy=False), rows["offset"].to_numpy(), {}
    for cause in CAUSES:
        model = GeneralizedLinearRegressor(
            family="poisson", alpha=0, drop_first=True, solver="irls-ls", scale_predictors=True
        ).fit(x, rows[cause], offset=offset)
        model.std_errors(
            x, rows[cause], offset=offset, robust=False, dispersion=1, expected_information=True
        )
        found[cause] = dict(zip(model.feature_names_, model.coef_, strict=True))
    return found


def pyfixest(rows: pd.DataFrame, formula: str, effects: list[str]) -> Estimates:
    """The ages and levels are absorbed."""
    from pyfixest import fepois

    model = f"{formula} | {' + '.join(effects)}"
    fits = {y: fepois(f"{y} ~ {model}", rows, vcov="iid", offset="offset") for y in CAUSES}
    return {cause: fit.coef().to_dict() for cause, fit in fits.items()}


def timed(fit: Callable[[], Estimates], blas_threads: int | None) -> tuple[float, Estimates]:
    from threadpoolctl import threadpool_limits

    with threadpool_limits(blas_threads, user_api="blas"):
        started = time.perf_counter()
        estimates = fit()
        return time.perf_counter() - started, estimates


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, file, formula, *effects = sys.argv[1:]
    rows = pd.read_parquet(file).astype(dict.fromkeys(effects, "category"))
    rows = rows.assign(**{cause: 1.0 * (rows["event"] == code) for cause, code in CAUSES.items()})
    rows["offset"] = np.log(0.5) * (rows["event"] > 0)
    peer = {"glum": glum, "pyfixest": pyfixest}[name]
    peer(rows[:50_000], "ltv", ["age"] if name == "pyfixest" else [])  # loading is not timed
    # glum's own threads take every core, and may run faster without those of linear algebra.
    settings = (None, 1) if name == "glum" else (None,)
    runs = [timed(partial(peer, rows, formula, effects), threads) for threads in settings]
    print(json.dumps(min(runs, key=lambda run: run[0])))
