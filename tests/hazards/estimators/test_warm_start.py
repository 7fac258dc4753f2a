"""What makes a fit to a large panel quick and small must not move its estimates."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.data import partitions
from hazards.estimators.mle import blocks, draws, maximum
from hazards.fitting.newton import maximize
from hazards.formulas.design import Design


def test_a_start_from_a_draw_reaches_the_same_maximum_in_fewer_steps(panel, monkeypatch):
    rows = panel[:100_000].assign(w=1 + panel["vintage"] % 3)
    model = {"prepay": "ls(poption, knots=[-0.2, 0, 0.2]) + season", "default": "pneq + ltv"}
    model |= {"baseline": "log(age)", "weights": "w", "half_life": 16}
    plain = hazards.fit_mle(rows, **model)
    monkeypatch.setattr(draws, "FEWEST_ROWS", 0)
    monkeypatch.setattr(blocks, "_ROWS_AT_ONCE", 30_001)
    steps = []
    for drawn in [(20_000, 1_000, 1_000), (20_000, 1_000, 0)]:  # the second has no maximum
        monkeypatch.setattr(draws, "_ROWS", drawn)
        quick = hazards.fit_mle(rows, **model)
        np.testing.assert_allclose(quick.params, plain.params, rtol=1e-8)
        np.testing.assert_allclose(quick.std_errors, plain.std_errors, rtol=1e-5)
        steps.append(quick.statistics["iterations"])
    assert steps[0] < steps[1] == plain.statistics["iterations"]


def test_a_start_that_makes_hazards_enormous_is_given_up(panel, monkeypatch):
    rows, model = panel[:50_000], {"prepay": "poption", "default": "pneq", "absorb": "region"}
    cold = hazards.fit_mle(rows, **model)

    def steep(spec, layout, blocks):
        return layout.start + 90 * layout.of_kind("coefficient", "default")

    monkeypatch.setattr("hazards.estimators.mle.fit.warm_start", steep)
    assert hazards.fit_mle(rows, **model).to_dict() == cold.to_dict()


def test_a_draw_serves_ages_and_absorbed_levels_whatever_the_partitions(panel, monkeypatch):
    """A region is made of areas, so the effects overlap, and the same ones must stay fixed."""
    rows = panel[:100_000].assign(
        area=panel["region"].astype(str) + (panel["vintage"] % 3).astype(str)
    )
    model = {"prepay": "poption + season", "default": "pneq + ltv", "absorb": ["area", "region"]}
    cold = hazards.fit_mle(rows, **model)
    monkeypatch.setattr(draws, "FEWEST_ROWS", 0)
    monkeypatch.setattr(draws, "_ROWS", (10_000, 1_000, 1_000))
    whole = hazards.fit_mle(rows, **model)
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 20_000)
    for warm in (whole, hazards.fit_mle(rows.sample(frac=1, random_state=0), **model)):
        np.testing.assert_allclose(warm.parameters["estimate"], cold.parameters["estimate"], 1e-7)
        np.testing.assert_allclose(warm.std_errors, cold.std_errors, rtol=1e-5)
        pd.testing.assert_frame_equal(*(fit.details["absorbed_effects"] for fit in (warm, cold)))
        assert warm.statistics["iterations"] == whole.statistics["iterations"]
        assert warm.statistics["iterations"] < cold.statistics["iterations"]


@pytest.mark.parametrize(("location", "are_clear"), [(2.5, True), (0, False)])
def test_types_sought_on_a_draw_of_loans_are_those_of_every_loan(location, are_clear, monkeypatch):
    """Simulated loans with late entry, gaps and weights."""
    rng, loans, ages = np.random.default_rng(0), 8_000, 8
    rows = pd.DataFrame(
        {"loan_id": np.arange(loans).repeat(ages), "x": rng.normal(size=loans * ages)}
    )
    scale = np.exp(location * (rng.random(loans) < 0.4).repeat(ages) + rows["x"])
    ends = rng.random(len(rows)) < -np.expm1(-0.06 * scale)
    rows["event"] = ends * rng.choice([1, 1, 2], len(rows))
    rows["age"], rows["w"] = np.tile(np.arange(1, ages + 1), loans), 1 + rows["loan_id"] % 2
    rows = rows[(rows["event"] > 0).groupby(rows["loan_id"]).cumsum() == ends]
    rows = rows.query("(age > 2 or loan_id % 5 > 0) and (age != 4 or loan_id % 7 > 0)")
    model = {"prepay": "x", "default": "x", "mass_points": 2, "weights": "w"}
    full = hazards.fit_mle(rows, **model)

    agreed, seek = [], maximum._agreed_on_a_draw
    monkeypatch.setattr(
        maximum, "_agreed_on_a_draw", lambda *a: agreed.append(seek(*a)) or agreed[0]
    )
    monkeypatch.setattr(draws, "FEWEST_LOANS", 0)
    monkeypatch.setattr(draws, "_LOANS", (1_500, 1_500, 1_000))
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 20_000)
    quick = hazards.fit_mle(rows, **model)
    assert any(start is not None for start in agreed) == are_clear
    assert quick.statistics["log_likelihood"] == pytest.approx(
        full.statistics["log_likelihood"], 1e-11
    )
    np.testing.assert_allclose(quick.params, full.params, rtol=1e-7)
    np.testing.assert_allclose(quick.std_errors, full.std_errors, rtol=1e-5)


def test_a_step_stops_at_a_limit_and_the_rest_settle_there():
    """-(a - 20)^2 / 2 - 50 (b - a)^2 with a at most 10 has its maximum at a = b = 10."""
    points = []

    def valley(point):
        points.append(point)
        a, b = point
        gradient = np.array([20 - a + 100 * (b - a), -100 * (b - a)])
        return (
            -((a - 20) ** 2) / 2 - 50 * (b - a) ** 2,
            gradient,
            np.array([[-101, 100], [100, -100.0]]),
        )

    start, limits = np.array([9.0, 9.5]), np.array([10, np.inf])
    top = maximize(valley, start, ["a", "b"], ranges=np.ones(2), limits=limits)
    np.testing.assert_allclose(top.point, [10, 10])
    assert top.at_limit.tolist() == [True, False]
    assert len(points) == 3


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
