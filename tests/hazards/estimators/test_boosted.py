"""Boosted trees, against simulated loans with known probabilities and against LightGBM itself."""

import json
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards import Fit, InputError
from hazards.compute.workers import Workers
from hazards.data import partitions
from hazards.results.trees import Trees, load_lightgbm
from tests.conftest import needs_lightgbm

BOTH = {"prepay": "poption + fico", "default": "cltv"}


@pytest.fixture(scope="module")
def rows():
    """Simulated loans whose true probabilities, `p` and `d`, have a step and an interaction."""
    random, loans, ages = np.random.default_rng(1), 8_000, 8
    loan, age = np.divmod(np.arange(loans * ages), ages)
    poption, cltv = random.uniform(-0.2, 0.2, len(loan)), random.uniform(0.5, 1.2, len(loan))
    poption, cltv, fico = poption.round(2), cltv.round(2), random.choice([650, 750], loans)[loan]
    d = 0.01 + 0.2 * (cltv > 1)
    p = (0.03 + 0.3 * (poption > 0.05) * (fico > 700)) * (1 - d)
    draw = random.random(len(loan))
    event = np.select([draw < p, draw < p + d], [1, 2], 0)
    frame = pd.DataFrame({"loan_id": loan, "age": age + 1, "event": event, "p": p, "d": d})
    frame = frame.assign(poption=poption, cltv=cltv, fico=fico, w=1.0 + 4 * (loan % 2))
    frame["quarter"] = [f"{2000 + k // 4}Q{k % 4 + 1}" for k in loan % 12 + age]
    frame["purpose"] = np.where(loan % 3, "purchase", "cash_out")
    exits_before = (frame["event"] > 0).groupby(loan).cumsum() - (event > 0)
    return frame[(exits_before == 0) & (age >= loan % 2)].reset_index(drop=True)


@pytest.fixture(scope="module")
def fit(rows):
    return hazards.fit_boosted(rows, **BOTH, trees=60, leaves=6, holdout=0.2)


@needs_lightgbm
def test_the_known_probabilities_are_recovered(fit, rows):
    predicted = fit.predict(rows)
    # Where both exits are likely, a model that ignored their competition would be 0.07 out.
    for cause, truth in (("prepay", "p"), ("default", "d")):
        errors = (predicted[cause] - rows[truth]).groupby([rows["p"], rows["d"]]).mean()
        assert errors.abs().max() < 0.035
        assert (predicted[cause] - rows[truth]).abs().mean() < 0.01
    assert predicted.min(axis=None) > 0 and predicted.sum(axis=1).max() < 1
    shares = fit.details["gain"].set_index(["equation", "input"])["share"]
    assert shares["prepay", "age"] < 0.02 and shares["default", "cltv"] > 0.98
    scores = hazards.validate(fit, rows).scores.query("sample == 'out of sample'")
    assert np.all(abs(scores["predicted"] - scores["actual"]) < 3 * np.sqrt(scores["actual"]))


@needs_lightgbm
def test_it_equals_lightgbm_called_directly_with_both_weights(rows):
    fit = hazards.fit_boosted(rows, **BOTH, trees=10, weights="w", half_life=4, leaf_rows=300)
    number = pd.PeriodIndex(rows["quarter"], freq="Q").asi8
    weight = rows["w"] * 0.5 ** ((number.max() - number) / 4)
    weight /= weight.mean()

    def direct(columns, signs, event, chosen):
        lightgbm, x = load_lightgbm(), rows[["age", *columns]].to_numpy(dtype=np.float32)
        data = lightgbm.Dataset(x[chosen], rows["event"][chosen] == event, weight=weight[chosen])
        keys = {"objective": "binary", "min_data_in_leaf": 300, "lambda_l2": 50, "verbosity": -1}
        keys |= {"monotone_constraints": [0, *signs], "num_threads": 1}
        return lightgbm.train(keys, data, 10).predict(x, num_threads=1)

    default = direct(["cltv"], [1], 2, rows["event"] >= 0)
    prepay = direct(["poption", "fico"], [1, 0], 1, rows["event"] != 2) * (1 - default)
    np.testing.assert_allclose(fit.predict(rows), np.column_stack([prepay, default]), rtol=1e-5)


@needs_lightgbm
def test_market_terms_are_monotone_unless_freed(rows):
    turned = rows.assign(poption=-rows["poption"])
    grid = pd.DataFrame({"age": 3, "fico": 750, "poption": np.linspace(-1, 1, 99)})
    held, free = (
        hazards.fit_boosted(turned, prepay="poption + fico", trees=10, monotone=on).predict(grid)
        for on in (True, False)
    )
    assert list(held) == ["prepay"] and np.diff(held["prepay"]).min() >= 0
    assert free["prepay"].iloc[0] > 2 * free["prepay"].iloc[-1]


@needs_lightgbm
def test_order_partitions_threads_and_the_future_change_nothing(rows, monkeypatch):
    def saved(panel):
        return hazards.fit_boosted(panel, trees=3, holdout="2003Q1").to_dict()["trees"]

    expected, later = saved(rows), rows["quarter"] >= "2003Q1"
    changed = rows.assign(event=rows["event"].mask(later, 0), fico=rows["fico"].mask(later))
    changed["purpose"] = changed["purpose"].mask(later, "new")
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 7_000)
    parts = partitions.partitioned(changed.sample(frac=1, random_state=1))
    assert saved(replace(parts, workers=Workers(threads=1))) == expected


@needs_lightgbm
def test_gaps_drop_loans_under_a_formula_and_none_under_the_preset(rows):
    lacking = rows["fico"] > 700
    gappy = rows.assign(fico=rows["fico"].mask(lacking), dti=np.nan, incentive=rows["poption"])
    gappy["purpose"] = gappy["purpose"].mask(rows["loan_id"] < 9)
    stated = hazards.fit_boosted(gappy, **BOTH, trees=1)
    assert stated.left_out == {"lacks fico": rows["loan_id"][lacking].nunique()}
    assert stated.predict(gappy)["prepay"].isna().equals(lacking)

    preset = hazards.fit_boosted(gappy, trees=40, leaves=6)
    assert preset.statistics["rows"] == len(rows) and preset.options["half_life"] == 16
    predicted = preset.predict(gappy.assign(purpose="never seen"))
    assert (predicted["prepay"] - rows["p"]).abs().mean(skipna=False) < 0.015
    assert preset.predict(gappy[:2].assign(incentive=np.nan)).isna().all(axis=None)


@needs_lightgbm
def test_a_backtest_from_frames_fits_the_same_model_on_the_past():
    simulation = hazards.simulate(600, seed=1, late_entry=0.3)
    market = {
        "rate": simulation.rates.rename(columns={"area": "region"}),
        "house_prices": simulation.house_prices.rename(columns={"area": "metro"}),
        "variance": (0.005, 0.0018, 0),
    }
    panel = hazards.build_panel(simulation.loans, **market)
    saved = Fit.from_dict(hazards.fit_boosted(panel, trees=4, half_life=8).to_dict())
    result = hazards.backtest(saved, simulation.loans, **market, start="1988Q1", quarters=2)
    past = hazards.fit_boosted(panel[panel["quarter"].astype(str) < "1988Q1"], trees=4, half_life=8)
    assert result.fit.trees == past.trees != saved.trees


@needs_lightgbm
def test_a_saved_fit_predicts_the_same(fit, rows):
    again = Fit.from_dict(json.loads(json.dumps(fit.to_dict(), allow_nan=False)))
    pd.testing.assert_frame_equal(again.predict(rows[:999]), fit.predict(rows[:999]), rtol=0)
    assert again.summary() == fit.summary() and "share of the gain" in again._repr_html_()


@needs_lightgbm
def test_damaged_trees_are_refused_and_never_crash(rows):
    small = hazards.fit_boosted(rows, **BOTH, trees=2, leaves=4)
    saved, text, random = small.to_dict(), small.trees["prepay"].text, np.random.default_rng(1)
    opened = 0
    for place in random.integers(len(text), size=150):
        damaged = text[:place] + random.choice(["", "7", "-", " ", "\n", "99"]) + text[place + 1 :]
        if damaged == text:
            continue
        saved["trees"]["prepay"] = {"text": damaged, "sha256": small.trees["prepay"].checksum}
        with pytest.raises(InputError, match=r"damaged: its trees\.prepay"):
            Fit.from_dict(saved)
        saved["trees"]["prepay"]["sha256"] = Trees(damaged).checksum
        try:
            predicted = Fit.from_dict(saved).predict(rows[:20])
        except InputError:
            continue
        opened += 1
        assert predicted.sum(axis=1).between(0, 1).all()
    assert 0 < opened < 120


@needs_lightgbm
def test_what_needs_coefficients_is_refused(fit, rows):
    for call in (
        lambda: hazards.table(fit),
        lambda: hazards.plot_coefficients(fit),
        lambda: hazards.plot_baselines(fit),
        lambda: hazards.plot_effect(fit, rows, "cltv"),
        lambda: hazards.marginal_effects(fit, rows),
        lambda: fit.wald_test("cltv"),
        lambda: fit.likelihood_ratio_test(fit),
    ):
        with pytest.raises(InputError, match="no coefficients"):
            call()
    with pytest.raises(InputError, match="cannot be projected"):
        hazards.project(fit, rows, rate=None, house_prices=None, severity=0.3, discount_rate=0)


@needs_lightgbm
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trees": 0}, "trees is 0"),
        ({"trees": 10**6}, "at most 5,000"),
        ({"learning_rate": np.nan}, "learning_rate is nan"),
        ({"preset": "forcast"}, "preset is 'forcast'"),
        ({"weights": "poption"}, "one weight above 0"),
        ({"prepay": "event"}, "names event"),
        ({"where": "event != 2"}, "event"),
    ],
)
def test_bad_arguments_are_refused(rows, options, message):
    with pytest.raises(InputError, match=message):
        hazards.fit_boosted(rows[:3000], **options)


@needs_lightgbm
def test_too_many_rows_and_too_few(rows):
    tight = replace(partitions.partitioned(rows), workers=Workers(memory=601 * 2**20))
    with pytest.raises(InputError, match="hold every row in memory"):
        hazards.fit_boosted(tight, **BOTH)
    with pytest.raises(InputError, match="no defaults"):
        hazards.fit_boosted(rows.assign(event=rows["event"] % 2), **BOTH)
    flat = hazards.fit_boosted(rows, **BOTH, leaf_rows=10**12)
    assert "found no split" in flat.warnings[0]
    predicted = Fit.from_dict(flat.to_dict()).predict(rows[:1]).iloc[0]
    assert predicted.tolist() == pytest.approx([(rows["event"] == k).mean() for k in (1, 2)])


def test_without_lightgbm_the_message_names_the_extra(rows, monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(InputError, match="the extra `boosted`"):
        hazards.fit_boosted(rows)


def test_without_openmp_the_message_names_it(rows, monkeypatch):
    def fail(name):
        raise OSError("libgomp.so.1: cannot open shared object file")

    monkeypatch.setattr("hazards.results.trees.import_module", fail)
    with pytest.raises(InputError, match="apt-get install libgomp1"):
        hazards.fit_boosted(rows)
