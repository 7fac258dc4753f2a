"""The likelihood against a plain one with numerical derivatives, closed forms and known truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import hazards
from hazards import InputError, fit_mle
from hazards.compute.special import fast_exp
from hazards.compute.workers import Workers
from hazards.data import partitions
from hazards.fitting.newton import NotConvergedError, maximize
from hazards.formulas import learning

TRUE = {
    "prepay": "poption + pneq + ltv + unemploy + divorce",
    "default": "pneq + ltv + unemploy + divorce",
}
SMALL = {"prepay": "x + z", "default": "z"}


def draw(loans, seed, types=((1.0, 0, 0),)):
    """Simulated loans of up to five quarters, a third entering late; rows from age 1 on."""
    rng = np.random.default_rng(seed)
    shares, *locations = np.array(types).T
    kind = rng.choice(len(shares), loans, p=shares).repeat(5)
    rows = pd.DataFrame({"loan_id": np.arange(loans).repeat(5), "age": np.tile(range(1, 6), loans)})
    rows["x"], rows["z"] = rng.normal(size=len(rows)), rng.normal(size=loans).repeat(5)
    a = np.exp(-2 + rows["x"] + 0.8 * rows["z"] + locations[0][kind])
    b = np.exp(-2.5 - rows["z"] + locations[1][kind])
    ends = rng.random(len(rows)) > np.exp(-a - b)
    rows["event"] = ends * (1 + (rng.random(len(rows)) < b / (a + b)))
    rows["seen"] = rows["age"] > rng.choice([0, 0, 0, 0, 1, 2], loans).repeat(5)
    rows["weight"] = rng.integers(1, 4, loans).repeat(5)
    rows["area"] = rows["loan_id"] % 37
    rows = rows[ends.groupby(rows["loan_id"]).cumsum() - ends == 0]
    return rows[rows.groupby("loan_id")["seen"].transform("any")].reset_index(drop=True)


def plain_rows(rows, theta, locations=(0, 0)):
    """Each row's log-probability. `theta` is x, z, z and then five age effects for each cause."""
    x, z, age, event = (rows[name].to_numpy() for name in ("x", "z", "age", "event"))
    a = np.exp(theta[0] * x + theta[1] * z + theta[2 + age] + locations[0])
    b = np.exp(theta[2] * z + theta[7 + age] + locations[1])
    ending = np.where(event == 1, a, b) / (a + b) * (1 - np.exp(-a - b))
    return np.where(event == 0, -a - b, np.log(ending))


def plain_loans(rows, theta):
    """Each loan's log-likelihood with two types: then come type 2's locations and its share."""
    loan, unseen = pd.factorize(rows["loan_id"])[0], ~rows["seen"].to_numpy()
    whole = before = 0
    for share, locations in ((1 - theta[15], (0, 0)), (theta[15], theta[13:15])):
        logs = plain_rows(rows, theta, locations)
        whole += share * np.exp(np.bincount(loan, logs))
        before += share * np.exp(np.bincount(loan, logs * unseen))
    return np.log(whole / before)


def sandwich(information, scores, groups=None):
    bread, correction = np.linalg.inv(information), 1
    if groups is not None:
        scores = pd.DataFrame(scores).groupby(np.asarray(groups)).sum().to_numpy()
        correction = len(scores) / (len(scores) - 1)
    return correction * bread @ scores.T @ scores @ bread


@pytest.fixture(scope="module")
def rows():
    return draw(1500, seed=1).query("seen").reset_index(drop=True)


@pytest.fixture
def small_partitions(monkeypatch):
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 900)


@pytest.mark.parametrize("weights", [None, "weight"])
def test_value_gradient_and_every_covariance(rows, weights, small_partitions):
    fit = fit_mle(rows, **SMALL, weights=weights, covariance="unadjusted")
    theta, weight = (
        fit.parameters["estimate"].to_numpy(),
        rows["weight"].to_numpy() ** bool(weights),
    )
    scores = approx_fprime(theta, lambda t: weight * plain_rows(rows, t), centered=True)
    information = -approx_hess(theta, lambda t: weight @ plain_rows(rows, t))
    assert fit.statistics["log_likelihood"] == pytest.approx(
        weight @ plain_rows(rows, theta), rel=1e-12
    )
    assert np.abs(scores.sum(axis=0)).max() < 1e-5
    for options, expected in [
        ({"covariance": "unadjusted"}, np.linalg.inv(information)),
        ({"covariance": "robust"}, sandwich(information, scores)),
        ({"covariance": "clustered"}, sandwich(information, scores, rows["loan_id"])),
        ({"cluster": "area"}, sandwich(information, scores, rows["area"])),
    ]:
        found = fit_mle(rows, **SMALL, weights=weights, **options).joint_cov
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-7)


def test_types_with_late_entry_against_a_plain_mixture(small_partitions):
    every = draw(4000, seed=2, types=[(0.65, 0, 0), (0.35, 2, -1)])
    options = {**SMALL, "mass_points": 2, "restarts": 2, "weights": "weight"}
    seen, earlier = every[every["seen"]], every[~every["seen"]]
    fit = fit_mle(seen, **options, before_entry=earlier, covariance="unadjusted")
    free = [*range(13), 15, 16, 18]
    theta, loans = fit.parameters["estimate"].to_numpy()[free], every.groupby("loan_id").first()
    weight = loans["weight"].to_numpy()
    scores = approx_fprime(theta, lambda t: weight * plain_loans(every, t), centered=True)
    information = -approx_hess(theta, lambda t: weight @ plain_loans(every, t))
    assert fit.statistics["log_likelihood"] == pytest.approx(
        weight @ plain_loans(every, theta), rel=1e-12
    )
    assert np.abs(scores.sum(axis=0)).max() < 1e-4
    np.testing.assert_allclose(
        fit.joint_cov[np.ix_(free, free)], np.linalg.inv(information), atol=2e-6
    )

    fit = fit_mle(seen, **options, before_entry=earlier, cluster="area")
    cov = fit.joint_cov[np.ix_(free, free)]
    np.testing.assert_allclose(cov, sandwich(information, scores, loans["area"]), atol=1e-5)
    errors = (theta - [1, 0.8, -1, *[-2] * 5, *[-2.5] * 5, 2, -1, 0.35]) / np.sqrt(np.diag(cov))
    assert np.abs(errors).max() < 3.5
    assert fit.warnings == ()
    assert "lack covariates before entry" in fit_mle(seen, **options).warnings[0]


def test_without_covariates_the_baselines_are_the_cell_hazards(rows):
    counts = pd.crosstab(rows["age"], rows["event"])
    total = -np.log(counts[0] / counts.sum(axis=1))
    expected = [np.log(total * counts[k] / (counts[1] + counts[2])) for k in (1, 2)]
    found = fit_mle(rows, prepay="1", default="1").baselines["log_hazard"]
    np.testing.assert_allclose(found, np.concatenate(expected), rtol=1e-9)


def test_a_weight_of_two_is_two_loans(rows):
    copies = pd.concat(
        rows[rows["weight"] > k].eval(f"loan_id = loan_id + {k} * 10000") for k in range(3)
    )
    weighted = fit_mle(rows, **SMALL, weights="weight")
    np.testing.assert_allclose(weighted.params, fit_mle(copies, **SMALL).params, rtol=1e-9)
    assert weighted.covariance == "clustered by loan"


def test_order_partitions_units_and_spilling_change_nothing(panel, monkeypatch):
    monkeypatch.setattr(learning, "LEARNING_ROWS", 30_000)
    model = {"prepay": "bs(poption, df=4) + C(vintage)", "default": "pneq:region + income"}
    fit = fit_mle(panel, **model)
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 20_000)
    shuffled = panel.sample(frac=1, random_state=1).assign(income=panel["income"] * 1e6 + 1e12)
    spilled = replace(partitions.partitioned(shuffled), workers=Workers(2, kept_bytes=10**7))
    other = fit_mle(spilled, **model)
    scale = np.where(fit.params.index.get_level_values("term") == "income", 1e6, 1)
    np.testing.assert_allclose(other.params * scale, fit.params, rtol=1e-8)
    np.testing.assert_allclose(other.std_errors * scale, fit.std_errors, rtol=1e-6)


def test_small_monte_carlo_with_late_entry():
    errors = []
    for seed in range(12):
        simulation = hazards.simulate(5000, seed=seed, late_entry=0.4)
        fit = fit_mle(simulation.panel(), **TRUE)
        truth = simulation.coefficients.set_index(["equation", "term"])["value"]
        errors.append((fit.params - truth) / fit.std_errors)
    assert np.abs(np.mean(errors, axis=0)).max() < 3 / np.sqrt(12)
    assert 0.8 < np.std(errors) < 1.2


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("d = (event == 0) & (x > 1)", {"default": "z + d"}, "Separation by d in the default"),
        ("d = (event == 1) & (x > 1)", {"prepay": "x + d"}, "Separation by d in the prepay"),
        (
            "d = x - 2 * z",
            {"prepay": "x + z + d"},
            "d in the prepay formula is collinear with x, z",
        ),
        ("d = 0.1 * age", {"default": "d"}, "d in the default formula is collinear with the age"),
        ("d = 0.1", {"default": "d"}, "d in the default formula is collinear with the age"),
        ("event = event % 2", {}, "no default event"),
        ("event = event * 2", {}, "event must be a whole number from 0 to 2"),
        ("weight = age", {"weights": "weight"}, "Give each loan one weight above 0"),
        ("area = 1", {"cluster": "area"}, "area has one value"),
        ("d = 1", {"cluster": "aera"}, "Did you mean area"),
        ("d = 1", {"mass_points": 0}, "mass_points is 0"),
    ],
)
def test_faults_are_named(rows, change, options, message):
    with pytest.raises(InputError, match=message):
        fit_mle(rows.eval(change), **{**SMALL, **options})


def test_an_outlier_is_not_taken_for_separation(rows):
    far = rows.assign(x=rows["x"].mask(rows.index == rows["event"].idxmin(), -1e6))
    assert fit_mle(far, **SMALL).params.iloc[0] == pytest.approx(
        fit_mle(rows, **SMALL).params.iloc[0], abs=1e-3
    )


def test_running_out_of_iterations_names_the_parameter():
    def quartic(point):
        return (
            -(point[0] ** 2) - point[1] ** 4,
            -point * [2, 4 * point[1] ** 2],
            -np.diag([2, 12 * point[1] ** 2]),
        )

    with pytest.raises(NotConvergedError, match="in 3 iterations; still moving: slow"):
        maximize(
            quartic, np.array([1.0, 5.0]), ["quick", "slow"], ranges=np.ones(2), most_iterations=3
        )


def test_with_types_a_gap_is_survived_but_not_observed():
    rows = draw(4000, 3, types=((0.6, 0, 0), (0.4, 1.8, 1.0))).query("seen")
    rows = rows[np.random.default_rng(0).random(len(rows)) > 0.2]
    fit = fit_mle(rows, **SMALL, mass_points=2, restarts=2)
    # Each row's probability, given all that the loan survived, is tested against a closed form.
    predicted = fit.predict(rows)
    chances = np.column_stack([1 - predicted.sum(axis=1), predicted])
    plain = np.log(chances[np.arange(len(rows)), rows["event"]]).sum()
    assert fit.statistics["log_likelihood"] == pytest.approx(plain, rel=1e-9)
    assert fit.statistics["loans"] == rows["loan_id"].nunique()


def test_the_kernels_exponential():
    points = np.linspace(-700, 700, 5001)
    np.testing.assert_allclose([fast_exp(x) for x in points], np.exp(points), rtol=5e-16)
