"""Variables on small frames. The expected values are worked out by hand, or by pandas' merge."""

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.errors import DataWarning, InputError
from hazards.formulas.conditions import Where

NAN = np.nan
ROWS = pd.DataFrame(
    {
        "loan_id": ["a", "a", "a", "b", "b"],
        "age": np.array([1, 2, 4, 5, 6], dtype=np.int8),
        "event": [0, 0, 1, 0, 0],
        "quarter": ["2008Q3", "2008Q4", "2009Q2", "2008Q4", "2009Q1"],
        "x": [1.0, 3.0, 6.0, NAN, 4.0],
        "state": ["CA", "CA", "CA", None, "TX"],
    }
)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("x / 2 - 1", [-0.5, 0.5, 2, NAN, 1]),
        ("-x**2 * 2", [-2, -18, -72, NAN, -32]),
        ("x ** 0", [1, 1, 1, NAN, 1]),
        ("age * 100", [100, 200, 400, 500, 600]),
        ("(x > 1) + (x > 3)", [0, 1, 2, NAN, 2]),
        ("1 < x <= 4", [0, 1, 0, NAN, 1]),
        ("not x > 3", [1, 1, 0, NAN, 0]),
        ("(x > 3) | (age == 1)", [1, 0, 1, NAN, 1]),
        ("state != 'CA'", [0, 0, 0, NAN, 1]),
        ("state in ['TX', 'NY'] and age not in [1, 2]", [0, 0, 0, NAN, 1]),
        ("equals(state, 'CA')", [1, 1, 1, 0, 0]),
        ("where(missing(x), 0, maximum(x, 2))", [2, 3, 6, 0, 4]),
        ("year >= 2009", [0, 0, 1, 0, 1]),
        ("'2008Q4' < quarter", [0, 0, 1, 0, 1]),
        ("lag(x)", [NAN, 1, NAN, NAN, NAN]),
        ("lag(x, 2)", [NAN, NAN, 3, NAN, NAN]),
        ("diff(2 * x, 3)", [NAN, NAN, 10, NAN, NAN]),
        ("lag(missing(x))", [NAN, 0, NAN, NAN, 1]),
        ("lag(lag(x), 2)", [NAN, NAN, 1, NAN, NAN]),
        ("state == lag(state)", [NAN, 1, NAN, NAN, NAN]),
    ],
)
def test_an_expression_gives_its_values_in_any_order_of_rows(expression, expected):
    shuffled = ROWS.iloc[[3, 1, 4, 2, 0]].set_axis([9] * 5)
    found = hazards.add_variables(shuffled, {"v": expression}).sort_values(["loan_id", "age"])
    np.testing.assert_array_equal(found["v"], expected)


def test_a_lag_is_the_row_that_a_merge_on_age_finds(panel):
    rows = panel[:20_000].sample(frac=0.7, random_state=0)[["loan_id", "age", "pneq"]]
    earlier = rows.assign(age=rows["age"] + 2)
    expected = rows[["loan_id", "age"]].merge(earlier, how="left")["pneq"]
    found = hazards.add_variables(rows, {"before": "lag(pneq, 2)"})["before"]
    np.testing.assert_array_equal(found, expected)


def test_a_variable_may_use_a_later_one_and_may_be_text():
    found = hazards.add_variables(ROWS, {"size": "where(big, 'big', 'small')", "big": "x > 3"})
    assert found["size"].tolist() == ["small", "small", "big", NAN, "big"]
    assert "big" not in ROWS
    assert not ROWS.attrs


def test_an_undefined_value_is_missing_and_counted():
    with pytest.warns(DataWarning, match="ratio is undefined on 1 rows") as caught:
        found = hazards.add_variables(
            ROWS, {"ratio": "1 / (x - 3) > 0", "guarded": "where(x == 3, 0, 1 / (x - 3))"}
        )
    assert len(caught) == 1
    np.testing.assert_array_equal(found["ratio"], [0, NAN, 1, NAN, 1])


@pytest.mark.parametrize(
    ("condition", "expected"),
    [("big", [0, 0, 1, 0, 1]), ("not big", [1, 1, 0, 0, 0]), ("big & age < 5", [0, 0, 1, 0, 0])],
)
def test_a_variable_of_zeros_and_ones_is_a_condition(condition, expected):
    assert Where(condition).met(hazards.add_variables(ROWS, {"big": "x > 3"})).tolist() == expected


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"a": "b + 1", "b": "lag(a)"}, "in a circle: (a uses b uses a|b uses a uses b)"),
        ({"x": "age"}, "already a column x"),
        ({"log": "x"}, "is taken"),
        ({"my var": "x"}, "Start its name"),
        ({"v": 3}, "as text"),
        ({"v": "xx"}, "variables.v: xx is no column or variable. Did you mean x?"),
        ({"v": "lag(x, -1)"}, "cannot look ahead"),
        ({"v": "lag(x, age)"}, "whole number of ages"),
        ({"v": "log(x, 2)"}, "takes 1 arg"),
        ({"v": "event == 2"}, "is the outcome"),
        ({"v": "center(x)"}, "belongs in the formula"),
        ({"v": "x.mean()"}, "not offered"),
        ({"v": "open('file')"}, "not offered"),
        ({"v": "x[0]"}, "not allowed"),
        ({"v": "x ^ 2"}, "a power is written"),
        ({"v": "x > 1 & age < 3"}, "act before"),
        ({"v": "[1, 2]"}, "A list holds"),
        ({"v": "state * 2"}, "state is text"),
        ({"v": "state == 1"}, "Compare numbers with numbers"),
        ({"v": "x in 3"}, "list the values"),
    ],
)
def test_a_bad_variable_is_refused(variables, message):
    with pytest.raises(InputError, match=message):
        hazards.add_variables(ROWS, variables)


def test_a_lag_refuses_two_rows_at_one_age():
    with pytest.raises(InputError, match="two rows at one age"):
        hazards.add_variables(pd.concat([ROWS, ROWS]), {"v": "lag(x)"})
