"""Stata, SAS and compressed files, the limits, and files cut short.

The rows are made up, and the expected values are those written into the files.
"""

import gzip
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from hazards.errors import InputError
from hazards.io import files
from hazards.io.loans.rows import read_batches
from hazards.io.loans.survey import plan_loans, survey_loans
from hazards.io.options import Loans, TableFile
from hazards.io.tables import stata_sas
from hazards.io.tables.opening import open_table

SAVED = Path(__file__).parent / "saved"
BY_HAVEN = {  # saved/write_saved.R
    "loan_id": ["001", "002", "003"],
    "start": ["2006-02-15", "2006-03-01", "1959-12-31"],
    "seen": ["2010-09-01", "", "2012-01-31"],
    "ltv": ["0.8", "0.95", ""],
    "units": ["0", "1", "180000"],
    "remark": ["Doña Ana", "a longer remark here", ""],
}


def read(path, content=None):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = open_table(path, TableFile(), "loans", ["id", "value"])
    batches = list(table.batches())
    columns = {
        name: [text for batch in batches for text in batch.columns[i].to_pylist()]
        for i, name in enumerate(table.names)
    }
    return columns, table.warnings


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize("suffix", ["dta", "xpt", "sas7bdat"])
def test_files_written_by_haven(suffix):
    # haven gives a .sas7bdat no formats, so its dates stay days and seconds since 1960.
    counts = {"start": ["16847", "16861", "-1"], "seen": ["1599004740", "", "1643587200"]}
    expected = BY_HAVEN | (counts if suffix == "sas7bdat" else {})
    assert read(SAVED / f"loans.{suffix}") == (expected, [])


@pytest.mark.parametrize("suffix", ["dta", "xpt", "sas7bdat"])
def test_no_cut_of_a_binary_file_gives_rows(tmp_path, suffix):
    content = (SAVED / f"loans.{suffix}").read_bytes()
    for size in {*range(32, len(content), len(content) // 40), len(content) - 80, len(content) - 1}:
        with pytest.raises(InputError):
            read(tmp_path / "cut", content[:size])


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_labels_periods_and_floats(tmp_path, monkeypatch, version):
    monkeypatch.setattr(stata_sas, "BATCH_ROWS", 2)
    days = pd.to_datetime(["2006-02-15", None, "1959-12-30"])
    floats = np.array([0.8, np.nan, 0.06375], np.float32)
    frame = pd.DataFrame({"status": [1, 2, 9], "ltv": floats, "wide": floats.astype(float)})
    units = ("td", "tm", "tq", "tw", "ty", "tc")
    frame.assign(**dict.fromkeys(units, days)).to_stata(
        path := tmp_path / "t.dta",
        version=version,
        write_index=False,
        convert_dates={unit: unit for unit in units},
        value_labels={"status": {1: "prepaid", 2: "prepaid"}},
    )
    assert read(path)[0] == {
        "status": ["prepaid", "prepaid", "9"],
        "ltv": ["0.8", "", "0.06375"],
        "wide": ["0.8", "", "0.06375"],
        "td": ["2006-02-15", "", "1959-12-30"],
        "tm": ["2006-02", "", "1959-12"],
        "tq": ["2006Q1", "", "1959Q4"],
        "tw": ["2006-02-12", "", "1959-12-24"],
        "ty": ["2006", "", "1959"],
        "tc": ["2006-02-15", "", "1959-12-30"],
    }


def test_stata_floats_too_large_to_be_exact_are_warned_of(tmp_path):
    pd.DataFrame({"id": np.array([20060215], np.float32)}).to_stata(tmp_path / "t.dta")
    assert "Stata has rounded" in read(tmp_path / "t.dta")[1][0]


@pytest.mark.parametrize("pack", [gzip.compress, lambda text: zipped(loans=text, README="About")])
def test_compressed_text_is_whole_or_refused(tmp_path, pack):
    content = pack("id;value\n1;é\n".encode("utf-16"))
    assert read(tmp_path / "t", content) == ({"id": ["1"], "value": ["é"]}, [])
    for size in range(4, len(content)):
        with pytest.raises(InputError):
            read(tmp_path / "t", content[:size])


def test_a_last_row_without_a_line_end(tmp_path):
    rows = "id,value\n" + "".join(f"{n},{700 + n}\n" for n in range(30))
    for cut in ("30,", "30,7", "30,73"):
        with pytest.raises(InputError, match="line 32: the file stops without a line end"):
            read(tmp_path / "t", rows + cut)
    assert read(tmp_path / "t", rows + "30,730")[1] == []
    assert "may be cut" in read(tmp_path / "t", rows + "30,9\n31,73")[1][0]
    assert read(tmp_path / "t", rows + "30,73\n")[1] == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,value\n" + "1,2\n" * 99 + "3," + "4" * 100_000 + "\n", "line 101.*100,000 characters"),
        ("id," * 40_000, "line 1.*100,000 characters"),
        (",".join(f"c{n}" for n in range(2001)) + "\n", "2,001 columns"),
        (gzip.compress(b"1,2\n" * 500_000), "200 times"),
        (zipped(loans=b"1,2\n" * 500_000), "200 times"),
        (zipped(a="id,value\n", b="id,value\n"), "holds 2 files"),
        (gzip.compress(b"PAR1"), "Unpack it"),
    ],
    ids=["late line", "first line", "columns", "gzip", "zip", "two files", "not text"],
)
def test_limits(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(files, "FREE_EXPANSION", 1000)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "t", content)


def test_a_stray_cell_far_from_the_table(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["id", "value"])
    book.active["XFD1048576"] = 1
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="1,048,576 rows by 16,384 columns"):
        read(tmp_path / "t.xlsx")


def test_a_loan_that_lives_for_a_century(tmp_path):
    (file := tmp_path / "t.csv").write_text(
        "loan_id,origination_date,note_rate,term_months,ltv,end_date,status\n"
        "1,1960-02-01,6.5,360,80,2020-02-01,prepaid\n2,1906-02,6.5,360,80,2010-02,prepaid\n"
    )
    spec = Loans(path=file)
    with pytest.raises(InputError, match=r"line 3: .* more than 60 years .*\(1 such row\)"):
        list(read_batches(file, plan_loans([survey_loans(file, spec)], spec)[0], spec))
