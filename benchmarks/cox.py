"""Cox on all rows, and Fine-Gray, against the likelihood's time on a study's panel.

usage: python benchmarks/cox.py STUDY.toml [OUT]

The study must have been run, to the folder OUT if it is given. Its panel needs `state`, `vintage`
and `unemploy`, as the vintages study's has.
"""

import sys
import time
from pathlib import Path

from measuring import heading, target

import hazards

TERMS = "poption + pneq + ltv + unemploy"
MODEL = {"prepay": TERMS, "default": TERMS}
WIDE = dict.fromkeys(MODEL, f"{TERMS} + state")
CASES = {  # the likelihood's options, and Cox's
    "Four terms": (MODEL, MODEL),
    "Clustered by loan": (MODEL | {"covariance": "clustered"},) * 2,
    "Clustered by state": (MODEL | {"cluster": "state"},) * 2,
    "States absorbed, or as strata": (MODEL | {"absorb": "state"}, MODEL | {"strata": "state"}),
    "States as dummies": (WIDE, WIDE),
}


def processor_seconds(estimator, panel, options) -> float:
    started = time.process_time()
    estimator(panel, **options)
    return time.process_time() - started


if __name__ == "__main__":
    study = hazards.open_study(*map(Path, sys.argv[1:3]))
    columns = ["loan_id", "age", "event", "state", "vintage", *TERMS.split(" + ")]
    panel = study.panel[columns]
    heading(f"Processor seconds on {len(panel):,} loan-quarters")
    for estimator in (hazards.fit_mle, hazards.fit_cox):  # loads the compiled code
        estimator(panel[:200_000], **MODEL, covariance="clustered")
    for name, (of_likelihood, of_cox) in CASES.items():
        likelihood = processor_seconds(hazards.fit_mle, panel, of_likelihood)
        cox = processor_seconds(hazards.fit_cox, panel, of_cox)
        target(
            f"{name}: likelihood {likelihood:.2f}, Cox {cox:.2f}, ratio", cox / likelihood, most=3
        )
    fixed = {"prepay": "ltv + state", "default": "ltv + state", "strata": "vintage"}
    seconds = processor_seconds(hazards.fit_fine_gray, panel, fixed)
    print(f"Fine-Gray on LTV and state dummies, in strata of vintage: {seconds:.2f}")
