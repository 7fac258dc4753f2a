"""One class checks an estimator's arguments in the library and its keys in a study."""

import inspect
import pickle
import subprocess
import sys
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

import hazards
from hazards.estimators.options import MleOptions, OrderedLogitOptions, SpeOptions, WhatIf
from hazards.estimators.table import ESTIMATORS, fit_model
from hazards.fitting.options import HazardOptions
from hazards.settings import explain
from hazards.status.states import STATES
from pipelines.study.whole import Study

BOTH = {"prepay": "x", "default": "x"}
STATUS = {"formula": "x"}


def study_of(estimator, keys):
    return Study.model_validate({"models": {"m": {"estimator": estimator, **keys}}})


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_function_takes_its_options_with_their_defaults(name):
    entry = ESTIMATORS[name]
    parameters = inspect.signature(getattr(hazards, entry.function)).parameters
    fields = {key: one for key, one in entry.options.model_fields.items() if not one.exclude}
    assert set(list(parameters)[1:]) - {"seed", "size", "before_entry"} == fields.keys()
    for key, field in fields.items():
        expected = None if field.default_factory else field.default
        default = parameters[key].default
        assert default is inspect.Parameter.empty if field.is_required() else default == expected


@pytest.mark.parametrize(
    ("estimator", "keys", "words"),
    [
        ("mle", BOTH | {"mass_points": 51}, "mass_points is 51. Give a whole number, 1 or more"),
        ("mle", BOTH | {"covariance": "hc1"}, 'Use "unadjusted", "robust" or "clustered".'),
        ("mle", BOTH | {"cluster": ["a", "b", "c"]}, "cluster names 3 columns"),
        ("mle", BOTH | {"half_life": float("inf")}, "half_life is inf. Give a number of quarters"),
        ("mle", BOTH | {"absorb": "g", "mass_points": 2}, "absorb cannot be combined"),
        ("mle", BOTH | {"baseline": "x"}, "must be a formula in age alone"),
        ("cox", BOTH | {"holdout": "2015"}, "holdout is '2015'. Give a share of the loans"),
        ("spe", BOTH | {"bins": 8}, 'bins needs cells = "auto"'),
        ("spe", BOTH | {"choose_cells": [["a"]]}, "Give two or more lists of columns"),
        ("boosted", {"leaves": 1}, "leaves is 1. Give a whole number, 2 or more"),
        ("ordered_logit", STATUS | {"expected_signs": {"x": "up"}}, 'expected_signs.x is "up"'),
        ("ordered_logit", STATUS | {"what_if": {"a": {"ad": {}}}}, "Did you mean add?"),
        ("multinomial", {"formula": "previous"}, "remove previous and state"),
        ("spread", {"area": False, "covariance": "clustered"}, "name a column in area"),
    ],
)
def test_a_study_and_the_library_refuse_in_the_same_words(estimator, keys, words):
    with pytest.raises(hazards.InputError) as by_library:
        fit_model(estimator, pd.DataFrame(), **keys)
    with pytest.raises(ValidationError) as by_study:
        study_of(estimator, keys)
    message = explain(by_study.value, Study)
    assert words in str(by_library.value) and words in message and "models.m" in message


@pytest.mark.parametrize(
    ("estimator", "keys"),
    [
        ("mle", BOTH | {"mass_points": 50, "restarts": 2.0}),
        ("spe", BOTH | {"cells": "g", "replications": 5}),
        ("spe", BOTH | {"choose_cells": ["g", ["g", "h"]]}),
        ("spe", BOTH | {"cells": "auto", "regression": "loans"}),
        ("ordered_logit", STATUS | {"pooled": {"a": "x"}, "what_if": {"a": {"add": {}}}}),
        ("spread", {"formula": "", "min_term_months": 0}),
        ("spread", {"product": "adjustable", "min_term_months": 12}),
    ],
)
def test_what_either_accepted_is_accepted_by_both(estimator, keys):
    model = pickle.loads(pickle.dumps(study_of(estimator, keys | {"label": "M"}).models["m"]))
    assert model.arguments == ESTIMATORS[estimator].options.of(keys).arguments
    assert (model.label, model.estimator) == ("M", estimator)


def test_a_key_without_effect_is_noted():
    assert not SpeOptions.of(BOTH | {"replications": 5, "covariance": "bootstrap"}).notes
    assert "no effect" in SpeOptions.of(BOTH | {"replications": 5}).notes[0]


def test_numpy_values_and_any_collection_are_arguments():
    given = {"restarts": np.int8(3), "half_life": np.float32(2.5), "holdout": np.float64(0.5)}
    given |= {"cluster": np.array(["a", "b"]), "absorb": pd.Index(["g"])}
    recorded = MleOptions.of(BOTH | given | {"proportional_hazards": np.True_}).recorded
    assert [recorded[key] for key in given] == [3, 2.5, 0.5, ["a", "b"], ["g"]]
    assert recorded["proportional_hazards"] is True and recorded["covariance"] == "clustered"
    assert SpeOptions.of(BOTH | {"cells": np.array(["a", "b"])}).cells == ("a", "b")
    case = {"what_if": {"a": {"add": {"x": np.int64(2)}}}}
    assert OrderedLogitOptions.of(STATUS | case).what_if["a"].add == {"x": 2}
    with pytest.raises(hazards.InputError, match="cluster is a Series"):
        MleOptions.of(BOTH | {"cluster": pd.Series(["CA", "TX"])})


def test_a_what_if_case_may_name_each_state():
    annotated = get_args(WhatIf.model_fields["previous"].annotation)[0]
    assert get_args(get_args(annotated)[0]) == STATES


def test_the_options_load_without_the_numerical_stack():
    code = "import sys, hazards.estimators.table; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_line_in_the_table_gives_a_study_its_model_and_its_stages():
    code = """
from hazards.estimators.table import ESTIMATORS, Estimator
from hazards.fitting.options import Count, WeightedOptions

class NewOptions(WeightedOptions):
    steps: Count = 3

ESTIMATORS["new"] = Estimator("estimators.new", "fit_new", NewOptions)

from pipelines.running.plan import STAGES
from pipelines.study.whole import Study

study = Study(seed=7, models={"m": {"estimator": "new", "prepay": "x", "weights": "w"}})
options = study.fit_options["m"]
print(*STAGES["estimate"].needs(study), study.weighting.of_book, options["steps"], options["seed"])
"""
    found = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    assert found.stdout.split() == ["panel", "w", "3", "7"]


def test_a_frames_period_reaches_the_fit_and_bars_the_preset():
    rows = pd.DataFrame({"loan_id": range(60), "age": 1, "event": [0, 1, 2] * 20})
    rows = rows.assign(x=np.arange(60) % 7)
    rows.attrs["period"] = "month"
    assert hazards.fit_mle(rows, **BOTH).period == "month"
    with pytest.raises(hazards.InputError, match="rows are months"):
        hazards.fit_mle(rows, preset="forecast")


def test_the_manuals_table_of_options_is_true():
    page = (Path(hazards.__file__).parents[1] / "docs/reference/estimators.md").read_text("utf-8")
    section = page.split("## Which estimator takes which option")[1].split("\n## ")[0]
    header, _, *lines = (line.split("|")[1:-1] for line in section.strip().splitlines())
    shown, listed = [name.replace("`", "").strip() for name in header[1:-1]], set()
    on_panel = {name for name, own in ESTIMATORS.items() if issubclass(own.options, HazardOptions)}
    assert set(shown) == {*on_panel, "corrected spe"}
    needed = {"corrected spe": {"cells": "auto"}, "multistate": {"formula": "1"}}
    models = {
        name: ESTIMATORS[name.split()[-1]].options.of(BOTH | needed.get(name, {})) for name in shown
    }
    for keys, *answers, reason in lines:
        for key in keys.replace("`", "").replace(",", "").split():
            listed.add(key)
            taken = ["yes" if key in model.arguments else "no" for model in models.values()]
            assert [answer.strip() for answer in answers] == taken, key
            assert bool(reason.strip()) == ("no" in taken), key
    own_pages = {"spe", "corrected spe", "boosted", "multistate"}  # which list their own keys
    keys = {key for name in set(shown) - own_pages for key in models[name].arguments}
    assert keys == listed | BOTH.keys()
