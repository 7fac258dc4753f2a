import csv
import io
import random

import openpyxl
import pytest

from hazards.errors import InputError
from hazards.io.options import TableFile
from hazards.io.tables import delimited
from hazards.io.tables.opening import open_table


def rows_of(path, content=None, **keys):
    """Each row with its line in front."""
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = open_table(path, TableFile(**keys), "loans", ["id", "name", "value"])
    return [
        row
        for batch in table.batches()
        for row in zip(batch.lines.tolist(), *(c.to_pylist() for c in batch.columns), strict=True)
    ]


@pytest.mark.parametrize("block", [64, 1 << 22])
@pytest.mark.parametrize("seed", range(10))
def test_rows_and_lines_are_those_written(tmp_path, monkeypatch, seed, block):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", block)
    rng, text, written = random.Random(seed), io.StringIO(), []
    writer = csv.writer(text, delimiter=rng.choice(",;\t|"), lineterminator="\n")
    text.write("Loans of 2006\n\n")
    writer.writerow(["id", "name", "value"])
    for number in range(80):
        if rng.random() < 0.1:
            text.write(rng.choice(["\n", "  \n"]))
        row = [
            f"{number:03}",
            rng.choice(["a", "a", "", "b,c;d", 'e"f', "g\n\nh", "é"]),
            "1\n2"[: rng.choice([1, 3])],
        ]
        written.append((text.getvalue().count("\n") + 1, *row))
        writer.writerow(row)
    text.write("\nSource: simulated\n")
    content = text.getvalue().replace("\n", rng.choice(["\n", "\r\n", "\r"]))
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
    assert rows_of(tmp_path / "t.csv", content.encode(encoding)) == written


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,name,value\n1,a,2\n2,b", "line 3: the row has 2 fields and the table has 3"),
        ("id,name,value\n1,a,2\nF06Q", "line 3: the row has 1 field"),
        ("id,name,value\n1,a,2\n2,b,c,3\n4,d,5\n", "line 3: the row has 4 fields"),
        ("id,name,value\n1,a,2\n2,b,c,\n", "line 3: the row has 4 fields"),
        ('id,name,value\n1,a,2\n2,b,"3', "line 3: a quote opens"),
        ('id,name,value\n1,"a,2\n2,b",3\n3,c,4\n', "line 2: a quote opens"),
        ("id,name,value\n1,a,2\n2,Москва,3\n".encode("cp1251"), r"line 3.*loans\.encoding"),
        ("id,name,value\n1,a,2\n".encode("utf-16")[:-1], "cut short"),
        ("\n\n", "is empty"),
        (b"PAR1 and no more", "cannot be read as Parquet"),
        (b"PK\x03\x04 and no more", "cannot be read as a workbook"),
        (b"\x1f\x8b\x08", "cut short"),
        (b"BZh91AY", "is compressed"),
        ("<!DOCTYPE html><html>", "web page"),
    ],
)
def test_damaged_files_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        rows_of(tmp_path / "t.csv", content)


def test_stated_encoding(tmp_path):
    content = "id,name\n1,Москва\n".encode("cp1251")
    assert rows_of(tmp_path / "t.csv", content, encoding="cp1251") == [(2, "1", "Москва")]


def test_whole_rows_are_never_taken_for_footnotes(tmp_path):
    content = "name,id,value\nAcme,1,2\nFirst National Bank,2,\n# 3,3,4\n"
    assert [row[0] for row in rows_of(tmp_path / "t.csv", content)] == [2, 3, 4]


def test_workbook_sheets_and_rows(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these loans"])
    sheet = book.create_sheet("2006")
    for row in ([], [None, "id", "value"], [None, "007", 6.5], [], [None, 8, 360.0]):
        sheet.append(row)
    book.save(path := tmp_path / "t.xlsx")
    assert rows_of(path) == [(3, "007", "6.5"), (5, "8", "360")]
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match=r"loans\.sheet"):
        rows_of(path)
    assert len(rows_of(path, sheet="2006")) == 2
