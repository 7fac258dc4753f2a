"""Damage made-up agency files at random, and compare each reading with plain Python's.

    NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) \\
        python -m tests.hazards.io.agency.fuzzing ROUNDS SEED
"""

import random
import re
import sys
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa

from hazards.errors import InputError
from hazards.io.agency import archives, recognising
from hazards.io.agency.scanning import Scan
from hazards.io.options import Loans
from tests.hazards.io.agency.made_up import CURED, FORBORNE, OPEN, write

# Positions from the guides: id, month and balance in the monthly file; id and LTV among the terms.
POSITIONS = {
    "freddie-2023": ((1, 2, 3), (20, 12)),
    "freddie-2026": ((1, 2, 3), (20, 12)),
    "fannie-legacy": ((1, 2, 5), (1, 9)),
    "fannie-113": ((2, 3, 12), (2, 20)),
}
ODD = [
    *(bytes([b]) for b in b'|||\n\r\t -+./09XQ",\0\x1a\x80\xff'),
    b"\xef\xbb\xbf",
    b"1e9",
    b"\n\n",
]


def damaged(text, rng):
    at = rng.randrange(len(text) + 1)
    start, end = text.rfind(b"\n", 0, at) + 1, text.find(b"\n", at) + 1 or len(text)
    field_start, field_end = max(text.rfind(b"|", 0, at) + 1, start), text.find(b"|", at)
    huge = rng.choice([b"9", b"A", b" ", b"|", b"\0"]) * rng.choice([13, 19, 300, 5000, 70_000])
    return rng.choice(
        [
            text[:at],
            text[:at] + text[end - 1 :],
            text[:start] + text[at:],
            text[:start] + text[end:],
            text[:end] + text[start:],
            text[:at] + text[at + 1 :],
            text[:at] + rng.choice(ODD) + text[at:],
            text[:at] + rng.choice(ODD) + text[at + 1 :],
            text[:field_start] + rng.choice(ODD) + text[max(field_end, at) :],
            text[:at] + rng.randbytes(rng.randrange(1, 9)) + text[at:],
            text[:at] + huge + text[at:],
        ]
    )


def read(files, agency):
    """The loans, their history and the ids left out."""
    spec = Loans(path=files[0].parent, format=agency, partition_size=2)
    found = [one for file in files for one in recognising.recognise(file)]
    (download,) = recognising.pair_files(found, spec)
    partitions = list(Scan(download, spec).partitions(files[0].parent))
    return [
        pa.concat_tables(getattr(partition, name) for partition in partitions).to_pylist()
        for name in ("loans", "history", "left_out")
    ]


def plain_rows(text, positions):
    """Some fields of each line that is long enough to have them."""
    for line in text.removeprefix(b"\xef\xbb\xbf").rstrip(b"\x1a").decode("latin-1").split("\n"):
        fields = [field.strip(' \t\r"') for field in line.split("|")]
        if len(fields) >= max(positions):
            yield ["" if fields[at - 1] == "." else fields[at - 1] for at in positions]


def plain_month(text, agency):
    text = text.removesuffix(".0")
    if agency == "freddie":
        return divmod(int(text), 100)
    if "/" in text:
        return int(text.split("/")[-1]), int(text.split("/")[0])
    return divmod(int(text), 10_000)[::-1]


def verify(reading, clean, texts, clean_texts, layout):
    """Each loan is as the damaged text says, and one whose lines are whole is as it was."""
    loans, history, _ = reading
    monthly, terms = POSITIONS[layout]
    agency = layout.split("-")[0]
    for loan in loans:
        name = loan["loan_id"]
        written = {
            plain_month(month, agency): float(balance or 0)
            for key, month, balance in plain_rows(texts[-1], monthly)
            if key.removesuffix(".0") == name
        }
        own = {
            (r["month"].year, r["month"].month): r["balance"]
            for r in history
            if r["loan_id"] == name
        }
        assert list(own) == sorted(written)
        for month in list(own)[:-1]:  # an exit's balance is stored as 0
            if written[month] > 0:
                assert abs(own[month] / written[month] - 1) < 1e-12
        ltvs = [
            ltv
            for key, ltv in plain_rows(texts[0], terms)
            if key.removesuffix(".0") == name and ltv
        ]
        assert any(abs(100 * loan["ltv"] - float(ltv)) < 1e-8 for ltv in ltvs)
        pattern = re.compile(rb"(?m)^.*" + name.encode() + rb".*$")
        if list(map(pattern.findall, texts)) == list(map(pattern.findall, clean_texts)):
            (before,) = [one for one in clean[0] if one["loan_id"] == name]
            assert loan | {"line": 0} == before | {"line": 0}
    touched = sum(text != whole for text, whole in zip(texts, clean_texts, strict=True))
    assert touched or reading == clean


def fuzz(folder, rounds, seed):
    outcomes, rng, books = Counter(), random.Random(seed), []
    for layout in POSITIONS:
        files = write(folder / layout, [CURED, FORBORNE, OPEN, ("0 0 0", 1), OPEN], layout)
        books.append(
            (layout, files, [f.read_bytes() for f in files], read(files, layout.split("-")[0]))
        )
    archives.HEAD_BYTES = recognising.HEAD_BYTES = 700  # so that small files span several blocks
    for number in range(rounds):
        layout, files, clean_texts, clean = rng.choice(books)
        archives.BLOCK_BYTES = rng.choice([63, 64, 700, 2**21, 2**21])
        texts = list(clean_texts)
        for _ in range(rng.choice([1, 1, 1, 3])):
            which = rng.randrange(len(texts))
            texts[which] = damaged(texts[which], rng)
        for file, text in zip(files, texts, strict=True):
            file.write_bytes(text)
        try:
            verify(read(files, layout.split("-")[0]), clean, texts, clean_texts, layout)
            outcomes["read"] += 1
        except InputError as error:
            assert len(str(error)) < 600 and any(file.name in str(error) for file in files), error
            outcomes["refused"] += 1
        except Exception as error:
            error.add_note(f"Round {number} of seed {seed}, layout {layout}")
            raise
    return outcomes


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        found = fuzz(Path(scratch), int(sys.argv[1]), int(sys.argv[2]))
    print(found["read"], "read,", found["refused"], "refused")
