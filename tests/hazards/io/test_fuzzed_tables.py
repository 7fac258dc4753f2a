"""Damaged text gets a right reading or one clear error, never a crash or a hang.

All runs are seeded. `HAZARDS_FUZZ=N` makes them N times as long.
"""

import faulthandler
import os
import random
import re
import unicodedata
from datetime import date, timedelta

import numpy as np
import pyarrow as pa
import pytest

from hazards.errors import InputError
from hazards.io.dates import order_evidence, read_dates
from hazards.io.numbers import both_readings, parse_numbers
from hazards.io.options import TableFile
from hazards.io.tables import delimited
from hazards.io.tables.opening import open_table
from hazards.io.text import TextColumn

LENGTH = int(os.environ.get("HAZARDS_FUZZ", 1))
ODD_BYTES = [
    *(bytes([code]) for code in b"\0\1\x0b\x0c\r\x1a\x1c\x7f\x85\xa0\xc3\xff\"'\\"),
    b"\xe2\x80\xa8",
]
ODD_TEXT = "0123456789.,-+ /:'%$eExXqQmTZ_()\0\t\u00a0\u2212\u00b2\u00bd\u0663\uff11\uff0e\u20ac"


@pytest.fixture(autouse=True)
def no_hang():
    """A regular expression that backtracks cannot be interrupted, so the process is ended."""
    faulthandler.dump_traceback_later(120 * LENGTH, exit=True)
    yield
    faulthandler.cancel_dump_traceback_later()


def damaged(line, delimiter, rng):
    at = rng.randrange(len(line))
    huge = rng.choice([b"9", b"a", b" ", b"ab ", b'"', delimiter]) * rng.choice(
        [3000, 30_000, 200_000]
    )
    return rng.choice(
        [
            line[:at],
            line[at:],
            line[:at] + delimiter + line[at:],
            line.replace(delimiter, b"", 1),
            line[:at] + rng.choice(ODD_BYTES) + line[at:],
            line[:at] + b'"' + line[at:],
            line[:at] + huge + rng.choice([b"", b"\x0bx"]) + line[at:],
        ]
    )


def test_a_damaged_line_never_changes_or_hides_another(tmp_path, monkeypatch):
    rng, path, refused, tries = random.Random(1), tmp_path / "loans.csv", 0, 250 * LENGTH
    for _ in range(tries):
        monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", rng.choice([64, 1 << 22]))
        delimiter = rng.choice(",;\t|")
        rows = [
            (f"L{k:03}", rng.choice(["Ann", "B C", ""]), f"{rng.random():.3f}")
            for k in range(rng.choice([3, 25, 70]))
        ]
        lines = [delimiter.join(row).encode() for row in [("id", "name", "value"), *rows]]
        victims = {rng.choice([1, len(rows), rng.randint(1, len(rows))]) for _ in range(2)}
        for victim in victims:
            lines[victim] = damaged(lines[victim], delimiter.encode(), rng)
        ending = rng.choice([b"\n", b"\r\n"])
        path.write_bytes(ending.join(lines) + rng.choice([ending, b""]))
        try:
            table = open_table(path, TableFile(), "loans", ["id", "name", "value"])
            columns = [[column.to_pylist() for column in b.columns] for b in table.batches()]
        except InputError as error:
            refused += 1
            assert str(error).startswith("loans.csv") and len(str(error)) < 400
            continue
        read = [row for batch in columns for row in zip(*batch, strict=True)]
        whole = [row for number, row in enumerate(rows, 1) if number not in victims]
        shown = [line[:80] for line in lines]
        assert [row for row in read if row in whole] == whole, shown
        with_content = sum(bool(re.search(rb"\w", line)) for line in lines[1:])
        assert len(read) >= with_content or any("skipped" in note for note in table.notes), shown
    assert 0.2 < refused / tries < 0.95


def mutated(text, rng):
    at, other = rng.randrange(len(text) + 1), rng.choice(ODD_TEXT)
    longer = text[:at] + other * rng.choice([1, 1, 1, 2, 400, 20_000]) + text[at:]
    return rng.choice(
        [longer, text[:at], text[:at] + other + text[at + 1 :], text[:at] + text[at + 1 :]]
    )


def number_by_python(text, mark):
    """The digits as they stand, by Python's own parser, with no view on what is well formed."""
    plain = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    kept = re.sub(rf"[^-+\deE{mark}]", "", plain)
    if re.fullmatch(r"\$ *[-\u2013\u2014]", plain):
        return 0.0
    if kept.endswith("-"):
        kept = "-" + kept[:-1]
    return float(kept.replace(",", "."))


@pytest.mark.parametrize("mark", ".,")
def test_a_number_is_its_digits_or_unreadable_whatever_stands_beside_it(mark):
    rng, swap = random.Random(2), str.maketrans(".,", ",." if mark == "," else ".,")
    forms = ["{:.3f}", "{:,.2f}", "${:,.0f}", "{:.1f}%", "{:.2e}", "{:+.0f}"]
    written = [
        rng.choice(forms).format(rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 7)).translate(swap)
        for _ in range(600 * LENGTH)
    ]
    assert not parse_numbers(pa.array(written), mark).unreadable.any()
    texts = TextColumn.of(pa.array([*written, *(mutated(text, rng) for text in written)])).texts
    together = parse_numbers(texts, mark).values
    np.testing.assert_array_equal(
        np.isnan(both_readings(texts)["."].values), np.isnan(parse_numbers(texts, ".").values)
    )
    for text, value in zip(texts.to_pylist(), together, strict=True):
        assert np.isnan(value) or value == number_by_python(text, mark), text[:80]
    for at in range(len(texts) // 2, len(texts), 2):
        alone = parse_numbers(texts[at : at + 1], mark).values[0]
        np.testing.assert_equal(alone, together[at], err_msg=texts[at].as_py()[:80])


DATE_FORMS = {
    "D": ["%Y-%m-%d", "%Y%m%d", "%m/%d/%Y", "%d-%b-%Y", "%B %d, %Y", "%Y-%m-%dT10:30:00Z"],
    "M": ["%Y-%m", "%Y%m", "%m/%Y", "%m%Y", "%b %Y", "%YM%m"],
}


def test_a_date_is_the_one_written_or_unreadable():
    rng = random.Random(3)
    days = [date(1960, 1, 1) + timedelta(rng.randrange(30_000)) for _ in range(2000 * LENGTH)]
    units = [rng.choice("DM") for _ in days]
    written = [d.strftime(rng.choice(DATE_FORMS[u])) for d, u in zip(days, units, strict=True)]
    expected = [np.datetime64(day, unit) for day, unit in zip(days, units, strict=True)]
    np.testing.assert_array_equal(
        read_dates(TextColumn.of(pa.array(written)), False).start, expected
    )

    texts = [mutated(text, rng) for text in written]
    cells = TextColumn.of(pa.array(texts))
    order_evidence(cells)
    starts = read_dates(cells, False).start.tolist()
    assert 0.1 < starts.count(None) / len(starts) < 0.9
    for text, start in zip(texts, starts, strict=True):
        if start is not None:
            assert_written_in(text, start)


def assert_written_in(text, start):
    """The year, month and day all stand in the text, in signs that are plain digits."""
    assert not any(unicodedata.category(letter) == "No" for letter in text), text[:80]
    plain = unicodedata.normalize("NFKC", text).lower()
    months = [str(start.month), start.strftime("%b").lower()]
    assert f"{start.year % 100:02}" in plain, text[:80]
    assert start.month == 1 or "q" in plain or any(month in plain for month in months), text[:80]
    assert start.day == 1 or str(start.day) in plain, text[:80]
