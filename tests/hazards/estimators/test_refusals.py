"""Formulas, saved fits and arguments that must be refused, and their neighbours that must not."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

import hazards
from hazards import Fit, InputError
from hazards.formulas import width
from hazards.formulas.design import Design, formula_columns
from hazards.formulas.expressions import columns_in
from pipelines.study.whole import load_study

MODEL = {"prepay": "x", "default": "x"}
TEN = "(" + " + ".join("abcdefghij") + ")"


@pytest.fixture(scope="module")
def rows():
    rng, size = np.random.default_rng(0), 600
    frame = pd.DataFrame({"loan_id": range(size), "age": 1, "event": rng.choice(3, size)})
    frame[["x", "y", "z"]] = rng.normal(size=(size, 3))
    return frame.assign(g=rng.choice(list("abc"), size), h=rng.choice(list("pqrs"), size))


@pytest.fixture(scope="module")
def saved(rows):
    fit = hazards.fit_mle(rows, prepay="bs(center(x), df=4) + g", default="poly(y, 2) + scale(z)")
    return json.loads(json.dumps(fit.to_dict()))


@pytest.mark.parametrize("field", ["formula", "levels", "transforms", "left side", "quoted"])
def test_nothing_in_a_saved_fit_is_run(saved, rows, field, tmp_path):
    code, changed = f"np.savetxt({str(tmp_path / 'marker')!r}, [1])", copy.deepcopy(saved)
    design = changed["designs"]["prepay"]
    design |= {
        "formula": {"formula": f"x + I({code})"},
        "left side": {"formula": f"{code}() ~ x"},
        "quoted": {"formula": f"center(g == '\") + {code.replace(chr(39), chr(34))} #')"},
        "levels": {"levels": {f"{code} or x * 0": [0, 1]}},
        "transforms": {"transforms": design["transforms"] | {f"bs({code})": {}}},
    }[field]
    with pytest.raises(InputError):
        Fit.from_dict(changed).predict(rows)
    assert not list(tmp_path.iterdir())


def places(value, path=()):
    """The path to every field, and to the first item of every list."""
    items = value.items() if isinstance(value, dict) else []
    if isinstance(value, list):
        items = list(enumerate(value))[: 4 if "rows" in path[:-1] else 1]
    for key, item in items:
        yield (*path, key)
        yield from places(item, (*path, key))


def test_a_damaged_field_gives_an_input_error_or_does_no_harm(saved, rows):
    refused = 0
    for *parents, key in places(saved):
        for junk in (None, "text", [[]], {"a": 1}, 10**400, ...):
            changed = holder = json.loads(json.dumps(saved))
            for parent in parents:
                holder = holder[parent]
            if junk is ...:
                del holder[key]
            else:
                holder[key] = junk
            try:
                fit = Fit.from_dict(changed)
                fit.summary(), fit.baselines, fit.predict(rows[:20])
            except InputError:
                refused += 1
    assert refused > 300


@pytest.mark.parametrize(
    "formula",
    [
        *("bs(x, df=200000)", "cr(x, 10**6)", "poly(x, 5000)", "bs(x, degree=900)"),
        *("bs(x, df=40):bs(y, df=40)", "I(2 * bs(x, df=5000))", "poly(poly(x, 40), 40)"),
        *(f"{TEN}**10", f"{TEN}^9", "x**999999999", "*".join(f"x{k}" for k in range(40))),
        ":".join(f"(a{k} + b{k})" for k in range(30)),
        *("I(x * 9**9**9)", "I(x + 1e999)", "x + " * 20_000 + "x"),
    ],
    ids=lambda formula: formula[:30],
)
def test_a_formula_past_a_limit_is_refused_unbuilt(formula):
    with pytest.raises(InputError, match="limit"):
        formula_columns(formula)


@pytest.mark.parametrize(
    "expression",
    [
        *("x + (1 << 10**11)", "x == 'a' * 10**11", "[x] * 10**11", "I(9)**I(9)**I(9)"),
        *("x == '%099999999999d' % 1", "(9 or x)**(9 or x)**9", "-" * 5000 + "x"),
        *("I(" * 160 + "x" + ")" * 160, "I(x, _state=1)", "I(x + [[1], [2]])"),
    ],
    ids=lambda expression: expression[:30],
)
def test_arithmetic_of_unbounded_size_is_refused(expression):
    with pytest.raises(InputError):
        columns_in(expression, ["I"])


@pytest.mark.parametrize("formula", ["g * h", "g:h + x:g", "(g + h + x)**3", "bs(x, df=2 * 3):g"])
def test_columns_are_counted_as_formulaic_builds_them(rows, formula, monkeypatch):
    columns = model_matrix(formula, rows).shape[1] - 1
    monkeypatch.setattr(width, "MOST_COLUMNS", columns)
    assert len(Design.learn(formula, rows).terms) == columns
    monkeypatch.setattr(width, "MOST_COLUMNS", columns - 1)
    with pytest.raises(InputError, match="too many columns"):
        Design.learn(formula, rows)


def test_hundreds_of_columns_work_and_thousands_of_levels_do_not(rows):
    assert len(Design.learn("C(loan_id) + bs(x, df=300)", rows).terms) == 899
    with pytest.raises(InputError, match=r"C\(x\) has 600 values"):
        Design.learn("C(x):C(y)", rows)


def test_a_study_with_too_wide_a_model_does_not_load(tmp_path):
    (tmp_path / "s.toml").write_text('[models.m]\nestimator="spread"\nformula="bs(x, df=2000)"')
    with pytest.raises(InputError, match=r"models\.m\.formula: .* limit is 1,000"):
        load_study(tmp_path / "s.toml")


@pytest.mark.parametrize(
    "formula",
    ["bs(center(x), df=4)", "C(scale(x) > 1)", "cr(scale(x), df=3, extrapolation='raise')"],
)
def test_nested_transforms_keep_what_they_learnt(rows, formula):
    design, high = Design.learn(formula, rows), (rows["x"] > 1.2).to_numpy()
    assert design.accepts(rows[high]).all()
    np.testing.assert_allclose(design.matrix(rows[high]), design.matrix(rows)[high], atol=1e-12)
    assert design.accepts(rows[:1].assign(x=99.0))[0] == formula.startswith("C")


@pytest.mark.parametrize(
    "formula", ["scale(bs(x, df=3))", "poly(x, 2, raw=True)", "cr(x, df=3, constraints='center')"]
)
def test_each_form_of_learnt_state_opens_again(rows, formula):
    fit = hazards.fit_mle(rows, prepay=formula, default="center(poly(y, 2))")
    again = Fit.from_dict(json.loads(json.dumps(fit.to_dict())))
    np.testing.assert_allclose(again.predict(rows[:9]), fit.predict(rows)[:9])


def test_a_transform_written_twice_is_learnt_once(rows):
    design = Design.learn("I(center(x) * center(x))", rows)
    np.testing.assert_allclose(
        design.matrix(rows[:9])[:, 0], (rows["x"] - rows["x"].mean())[:9] ** 2
    )


@pytest.mark.parametrize("estimator", ["fit_mle", "fit_cox", "fit_spe"])
def test_a_table_of_durations_is_refused(rows, estimator):
    options = {"cells": ["g"]} if estimator == "fit_spe" else {}
    with pytest.raises(InputError, match="Every loan has one row"):
        getattr(hazards, estimator)(rows.assign(age=1 + rows.index % 5), **MODEL, **options)


def test_spells_get_a_warning_and_one_calendar_quarter_gets_none(rows):
    ends = rows.assign(age=3 + rows.index % 5)
    assert not hazards.fit_mle(ends.assign(quarter="2010Q1"), **MODEL).warnings
    spells = pd.concat([ends, rows.assign(event=0)])
    assert "480 rows skip ages" in hazards.fit_mle(spells, **MODEL).warnings[0]


@pytest.mark.parametrize(
    ("estimator", "arguments"),
    [
        ("fit_mle", "panel prepay covariance cluster weights mass_points restarts before_entry"),
        ("fit_cox", "panel default max_rows seed"),
        ("fit_spe", "panel prepay cells size seed covariance replications regression"),
        ("fit_multinomial", "transitions formula covariance"),
        ("fit_ordered_logit", "transitions formula holdout seed by expected_signs pooled what_if"),
    ],
)
def test_arguments_of_the_wrong_type_are_input_errors(rows, estimator, arguments):
    valid = {"panel": rows, **MODEL} | ({"cells": ["g"]} if estimator == "fit_spe" else {})
    if "transitions" in arguments:
        valid = {"transitions": rows.assign(previous="late", state="late"), "formula": "x"}
    for name in arguments.split():
        for wrong in (rows["x"], [["x", "y"]], {1: 2}):
            with pytest.raises(InputError, match=rf"{name}|formula is text"):
                getattr(hazards, estimator)(**valid | {name: wrong})
