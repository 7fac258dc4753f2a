"""Agency files that went through a database or a spreadsheet, and loans lost by their outcome."""

from itertools import cycle

import numpy as np
import pandas as pd
import pytest

from benchmarks.agency_writer import LAYOUTS
from hazards.io.agency import kernels
from hazards.io.text import NO_VALUE
from tests.hazards.io.agency.made_up import FORBORNE, OPEN, edit, stored, write


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_word_for_no_value_is_a_blank(tmp_path, stage, layout):
    write(tmp_path, [OPEN, ("0 0 0 0", 1), FORBORNE, OPEN], layout)
    assert stage(layout=layout).status == 0
    plain, words = stored(tmp_path), cycle(NO_VALUE)
    for file in (tmp_path / "in").iterdir():
        rows = [line.split("|") for line in file.read_text().splitlines()]
        lines = ["|".join(field or next(words) for field in row) for row in rows]
        file.write_text("\n".join(lines) + "\n", encoding="utf-8")
    outcome = stage(layout=layout)
    assert outcome.status == 0, outcome.err
    pd.testing.assert_frame_equal(stored(tmp_path), plain)


@pytest.mark.parametrize(
    ("text", "value"), [("(12.5)", -12.5), ("12.5-", -12.5), ("(-1)", None), ("-1-", None)]
)
def test_negatives_in_brackets_or_with_a_trailing_minus(text, value):
    data = np.frombuffer(f"{text}\n".encode(), np.uint8)
    values, unreadable = kernels.numbers(data, np.array([[-1, len(text)]], np.int32), 1)
    assert (None if unreadable == 0 else values[0]) == value


def test_dropping_the_defaults_warns(tmp_path, stage):
    write(tmp_path, [FORBORNE] * 15 + [OPEN, ("0 0 0 0", 1)] * 30)
    (terms,) = (f for f in (tmp_path / "in").iterdir() if f.read_text().count("\n") == 75)
    edit(terms, {13: 65}, slice(15))
    said = stage('invalid = "drop"').err
    assert "(impossible note_rate) are selected by outcome: 15 are defaulted" in said
