"""What makes a wide model on a large panel quick and small must not move its estimates."""

import gc
import weakref

import numpy as np
import pandas as pd

import hazards
from hazards.estimators.mle import blocks, maximum
from hazards.formulas.design import Design


def test_a_start_from_a_draw_reaches_the_same_maximum_in_fewer_steps(panel, monkeypatch):
    rows = panel[:100_000].assign(w=1 + panel["vintage"] % 3)
    model = {"prepay": "ls(poption, knots=[-0.2, 0, 0.2]) + season", "default": "pneq + ltv"}
    model |= {"baseline": "log(age)", "weights": "w", "half_life": 16}
    plain = hazards.fit_mle(rows, **model)
    monkeypatch.setattr(maximum, "FEWEST_ROWS", 0)
    monkeypatch.setattr(maximum, "FEWEST_SLOPES", 0)
    monkeypatch.setattr(blocks, "_ROWS_AT_ONCE", 30_001)
    steps = []
    for drawn in [(20_000, 1_000, 1_000), (20_000, 1_000, 0)]:  # the second has no maximum
        monkeypatch.setattr(maximum, "_DRAWN", drawn)
        quick = hazards.fit_mle(rows, **model)
        np.testing.assert_allclose(quick.params, plain.params, rtol=1e-8)
        np.testing.assert_allclose(quick.std_errors, plain.std_errors, rtol=1e-5)
        steps.append(quick.statistics["iterations"])
    assert steps[0] < steps[1] == plain.statistics["iterations"]


def test_a_formula_lets_go_of_its_rows_without_a_garbage_collection():
    values = np.linspace(1, 2, 50)
    rows, alive = pd.DataFrame({"x": values}, copy=False), weakref.ref(values)
    design = Design.learn("clip(fill(x), 1, 1.5) + ls(x, knots=[1, 2])", rows.copy())
    gc.disable()
    try:
        design.arrays(rows)
        del rows, values
        assert alive() is None
    finally:
        gc.enable()
