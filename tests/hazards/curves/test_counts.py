import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from hazards.curves.counts import add_counts, count_cells, with_hazards
from hazards.errors import InputError

GRADES = ["low", "middle", "high"]


def random_panel(seed, rows=3000):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": rng.integers(1, 128, rows).astype(np.int8),
            "event": rng.choice(3, rows, p=[0.8, 0.15, 0.05]).astype(np.int8),
            "state": rng.choice(np.array(["CA", "TX", "NA", None]), rows),
            "area": pd.Categorical(rng.choice(list("zyx"), rows), categories=list("zywx")),
            "grade": pd.Categorical.from_codes(rng.integers(-1, 3, rows), GRADES, ordered=True),
            "units": rng.choice([1.0, 2.5, np.nan], rows),
            "zip": rng.integers(0, 10**6, rows),
        },
        index=rng.permutation(rows),
    )


def test_counts_worked_on_paper():
    # a prepays at 2; b enters late, moves from x to y and defaults; c has no key at 2.
    panel = pd.DataFrame(
        [
            ("a", 1, 0, "x"),
            ("a", 2, 1, "x"),
            ("b", 2, 0, "x"),
            ("b", 3, 2, "y"),
            ("c", 1, 0, "x"),
            ("c", 2, 0, None),
        ],
        columns=["loan_id", "age", "event", "key"],
    )
    assert with_hazards(count_cells(panel, ["key"])).to_numpy().tolist() == [
        ["x", 1, 2, 0, 0, 0.0, 0.0],
        ["x", 2, 2, 1, 0, 0.5, 0.0],
        ["y", 3, 1, 0, 1, 0.0, 1.0],
    ]


KEYS = [[], ["state"], ["grade", "area"], ["units", "state", "grade"], ["zip", "area", "units"]]


@pytest.mark.parametrize("by", KEYS)
def test_counts_agree_with_a_pandas_groupby(by):
    panel = random_panel(1)
    flags = panel.assign(at_risk=1, prepaid=panel["event"] == 1, defaulted=panel["event"] == 2)
    expected = flags.groupby([*by, "age"], observed=True)[["at_risk", "prepaid", "defaulted"]].sum()
    assert_frame_equal(count_cells(panel, by), expected.reset_index().astype({"age": "int64"}))


@pytest.mark.parametrize("by", KEYS)
def test_the_sum_does_not_depend_on_the_partitioning(by):
    panel = random_panel(2)
    parts = [panel[:0], panel[:3], panel[3:40], panel[40:]]
    parts = [part.assign(area=part["area"].cat.remove_unused_categories()) for part in parts]
    assert_frame_equal(
        add_counts((count_cells(part, by) for part in reversed(parts)), by),
        add_counts([count_cells(panel, by)], by),
    )


def one_of_each(categories):
    grade = pd.Categorical(categories, categories, ordered=True)
    return count_cells(pd.DataFrame({"grade": grade, "age": 1, "event": 0}), ["grade"])


def test_ordered_categories_are_merged_in_their_order():
    parts = [one_of_each(["middle", "high"]), one_of_each(["low", "middle"])]
    total = add_counts(parts, ["grade"])
    assert total["grade"].tolist() == GRADES
    assert total["grade"].cat.ordered
    assert total["at_risk"].tolist() == [1, 2, 1]


def test_contrary_orders_are_refused():
    with pytest.raises(InputError, match="grade in different orders"):
        add_counts([one_of_each(GRADES), one_of_each(GRADES[::-1])], ["grade"])


def test_nothing_to_count():
    columns = ["state", "age", "at_risk", "prepaid", "defaulted"]
    unknown = count_cells(random_panel(3).assign(state=None), ["state"])
    for counts in (unknown, add_counts([unknown], ["state"]), add_counts([], ["state"])):
        assert counts.empty
        assert list(counts) == columns


@pytest.mark.parametrize(
    ("change", "by", "message"),
    [
        ({}, ["stat"], "Did you mean state"),
        ({}, ["age"], "cannot be grouped by age"),
        ({}, ["state", "state"], "twice"),
        ({"event": 3}, [], "event column holds 3"),
        ({"event": np.nan}, [], "event column holds nan"),
        ({"age": 1.5}, [], "age column holds 1.5"),
        ({"age": -1}, [], "age column holds -1"),
    ],
)
def test_bad_panels_are_refused(change, by, message):
    with pytest.raises(InputError, match=message):
        count_cells(random_panel(4).assign(**change), by)
