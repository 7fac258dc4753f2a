"""Compiling later stages' kernels on another core, while the first run after an install compiles
the panel's.

A kernel is compiled when it is first called, and stored on disk for every process. So each function
here makes the smallest call that reaches a stage's kernels, and nobody reads its result.
"""

from collections.abc import Callable, Collection
from pathlib import Path

from pipelines.study.whole import Study

_LOANS, _AGES = 60, 3


def to_compile_ahead(study: Study, stages: Collection[str]) -> dict[str, Callable[[], None]]:
    """The last of these stages that has kernels to compile, if any, and what compiles them.

    The run itself compiles the earlier stages' in about the same time.
    """
    if _has_run_before():
        return {}
    if "project" in stages:
        return {"project": compile_projection}
    if "estimate" in stages and any(model.estimator == "mle" for model in study.models.values()):
        return {"estimate": compile_likelihood}
    return {}


def _has_run_before() -> bool:
    """Whether the panel's main kernel is on disk. Without a cache, nothing can be gained."""
    from hazards.compute.arrays import source_stamp
    from hazards.covariates.evaluation import fill_covariates

    statistics = getattr(fill_covariates, "stats", None)  # NUMBA_DISABLE_JIT leaves none
    if statistics is None or statistics.cache_path is None:
        return True
    stamp = source_stamp(fill_covariates.__module__)
    return any(Path(statistics.cache_path).glob(f"*{fill_covariates.__name__}*{stamp}*.nbi"))


def compile_likelihood() -> None:
    import numpy as np
    import pandas as pd

    from hazards.estimators.mle.fit import fit_mle

    loan, age = np.divmod(np.arange(_LOANS * _AGES), _AGES)
    event = np.where(age == _AGES - 1, loan % 3, 0)
    panel = pd.DataFrame({"loan_id": loan, "age": age + 1, "event": event, "x": np.sin(loan)})
    fit_mle(panel, prepay="x", default="x")


def compile_projection() -> None:
    import numpy as np
    import pandas as pd

    from hazards.covariates.history import SUM_COLUMNS
    from hazards.projection.engine.opening import AREA, OPENING, SEVERITY, Setting
    from hazards.projection.engine.projector import Projector
    from hazards.published.dqvo_1996 import REFERENCE, published_model
    from hazards.scenarios.paths import Paths

    loan = {"age": 0, "term_months": 360, "note_rate": 0.1, "market_rate": 0.1, "cltv": 0.8}
    loan |= {**REFERENCE, **dict.fromkeys(SUM_COLUMNS, 0), AREA: 0, OPENING: 1, SEVERITY: 0.3}
    loans = pd.DataFrame([loan]).assign(income_group="INCL")
    paths = Paths(np.zeros((4, 2)), {"market_rate": np.full((4, 2), 0.1)}, {"market_rate": 0.1})
    setting = Setting(deviations=np.full((1, 10), 0.1), quarter=0)
    fit = published_model()
    projector = Projector(fit, setting, discount_rate=0.05)
    projector.together(loans, [paths])
    projector.totals(loans, paths, fit.parameters["estimate"].to_numpy()[None])
