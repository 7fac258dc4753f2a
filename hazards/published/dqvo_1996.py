"""Model 4 of Deng, Quigley and Van Order (1996), Table 1, with assumed baselines.

The paper prints no baselines. Here a reference loan follows the industry's two standard curves.
"""

import numpy as np

from hazards.compute.arrays import FloatArray
from hazards.data.groups import INCOME_GROUPS
from hazards.fitting.fit import Fit, parameter_table
from hazards.formulas.design import Design

_GROUPS = [f"pneq:income_group[{name}]" for name in INCOME_GROUPS.names]
_OTHERS = ["ltv", "unemploy", "divorce"]
_EQUATIONS = {
    "prepay": (
        "poption + pneq:income_group + ltv + unemploy + divorce",
        ["poption", *_OTHERS, *_GROUPS],
        [0.196, 0.105, -0.069, -0.116, -0.681, -3.619, -1.902, -0.844],
    ),
    "default": (
        "pneq:income_group + ltv + unemploy + divorce",
        [*_OTHERS, *_GROUPS],
        [2.491, 0.046, -0.045, 8.197, 4.501, 2.503, 4.091],
    ),
}

REFERENCE = {"ltv": 0.8, "unemploy": 6.0, "divorce": 5.0}
"""The loan whose hazards the baselines are, with POPTION and PNEQ at 0."""

MONTHS = np.arange(1, 361)
PSA = np.interp(MONTHS, [0, 30], [0, 0.06])
SDA = np.interp(MONTHS, [0, 30, 60, 120], [0, 0.006, 0.006, 0.0003])
"""The standard curves of prepayment and default: annual rates in each of `MONTHS`."""

COLUMNS = ("income_group", "income_ratio", "unemploy", "divorce")
"""What a case may state for this model, whether the loans have it or not."""

REFERENCE_LOAN = (
    "a loan with LTV 0.8, unemployment 6%, 5 divorces per 1,000 people, and POPTION and PNEQ at 0"
)
ASSUMED = {
    "baselines": f"100% PSA and 100% SDA for {REFERENCE_LOAN}",
    "units": "unemploy is in percent, and divorce is per 1,000 people",
}


def published_model() -> Fit:
    """The printed coefficients. Their covariances are unpublished, so there are no intervals."""
    return model_4(PSA, SDA)


def model_4(prepay: FloatArray, default: FloatArray) -> Fit:
    """The printed coefficients, on the reference loan's annual rates in each of `MONTHS`."""
    annual = {"prepay": prepay, "default": default}
    labels: list[tuple[str, str, str]] = []
    estimates: list[float] = []
    ages, designs = {}, {}
    for cause, (formula, terms, values) in _EQUATIONS.items():
        levels = {"income_group": list(INCOME_GROUPS.names)}
        designs[cause] = Design(formula, tuple(terms), levels, {})
        shift = sum(REFERENCE.get(term, 0) * b for term, b in zip(terms, values, strict=True))
        baseline = np.log(quarterly(annual[cause])) - shift
        ages[cause] = {k + 1: len(labels) + len(terms) + k for k in range(len(baseline))}
        labels += [("coefficient", cause, term) for term in terms]
        labels += [("age", cause, str(age)) for age in ages[cause]]
        estimates += [*values, *baseline]
    return Fit(
        estimator="spe",
        covariance="unpublished",
        parameters=parameter_table(labels, np.array(estimates)),
        joint_cov=np.full((len(labels), len(labels)), np.nan),
        designs=designs,
        statistics={},
        ages=ages,
    )


def quarterly(annual_rates: FloatArray) -> FloatArray:
    """Each quarter's probability, from its three months' annual rates."""
    return 1 - ((1 - annual_rates) ** (1 / 12)).reshape(-1, 3).prod(axis=1)
