import io
import math
import re
from zipfile import ZipFile

import docx
import openpyxl
from python_calamine import CalamineWorkbook

from hazards.reporting.grid import Number, Span
from hazards.reporting.renderers.excel import as_excel
from hazards.reporting.renderers.word import as_word
from hazards.reporting.table import Table
from pipelines.exhibits.files import read_exhibits, write_table
from pipelines.running.listing import Listing

TEXTS = ["<b>R&D_50%", "=1+1", "#N/A", "007", "_x0041_", "東京 🏠"]
TABLE = Table(
    "=1+1",
    header=(("", Span("<b>R&D_50%", 2)), ("", "Prepayment", "Default")),
    body=(
        ("LTV", Number(-1234.56789), Number(0.045, 1, percent=True)),
        ("", Number(7.521, 2, parentheses=True), Number(3e-7)),
        *((text, Number(math.nan), text) for text in TEXTS),
    ),
    footer=(("Loans", Span(Number(11866, 0), 2)),),
    notes=("=SUM(A1)", "a\x00b\uffff"),
)


def test_excel_stores_unrounded_numbers_with_formats():
    sheet = openpyxl.load_workbook(io.BytesIO(as_excel(TABLE))).active
    cells = [sheet[at] for at in ("B4", "C4", "B5", "C5", "B12")]
    assert [(cell.value, cell.number_format) for cell in cells] == [
        (-1234.56789, "#,##0.000"),
        (0.045, "#,##0.0%"),
        (7.521, r"\(#,##0.00\);\(-#,##0.00\)"),
        (3e-7, "0.0E+00"),
        (11866, "#,##0"),
    ]
    assert {"B2:C2", "B12:C12"} <= set(map(str, sheet.merged_cells.ranges))
    assert {cell.data_type for row in sheet for cell in row if cell.value} == {"n", "s"}


def test_another_reader_finds_excels_text_unchanged():
    book = CalamineWorkbook.from_filelike(io.BytesIO(as_excel(TABLE)))
    rows = book.get_sheet_by_index(0).to_python()
    assert rows[5:11] == [[text, "n/a", text] for text in TEXTS]
    assert [rows[k][0] for k in (0, -2, -1)] == ["=1+1", "=SUM(A1)", "a b[U+FFFF]"]


def test_word_shows_the_table_as_text():
    document = docx.Document(io.BytesIO(as_word(TABLE)))
    rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert rows == [
        ["", "<b>R&D_50%", "<b>R&D_50%"],
        ["", "Prepayment", "Default"],
        ["LTV", "-1,234.568", "4.5%"],
        ["", "(7.52)", "3e-07"],
        *([text, "n/a", text] for text in TEXTS),
        ["Loans", "11,866", "11,866"],
    ]
    assert document.tables[0].cell(2, 1).paragraphs[0].style.name == "TableValue"
    assert [p.text for p in document.paragraphs] == ["=1+1", "=SUM(A1)", "a b[U+FFFF]"]


def test_word_cuts_a_wide_table_between_models():
    header = (("", *(Span(f"M{k}", 2) for k in range(6))),)
    wide = Table("Wide", header, (("x", *(Number(k, 0) for k in range(12))),))
    tables = docx.Document(io.BytesIO(as_word(wide))).tables
    assert [[cell.text for cell in table.rows[1].cells] for table in tables] == [
        ["x", *map(str, range(6))],
        ["x", *map(str, range(6, 12))],
    ]


def test_neither_file_holds_the_time_of_writing():
    for content in (as_word(TABLE), as_excel(TABLE)):
        with ZipFile(io.BytesIO(content)) as archive:
            assert {entry.date_time for entry in archive.infolist()} == {(1980, 1, 1, 0, 0, 0)}
            parts = b"".join(map(archive.read, archive.namelist()))
            assert set(re.findall(rb"\d{4}-\d\d-\d\dT", parts)) <= {b"1980-01-01T"}


def test_a_stages_tables_come_back_whole_and_in_the_order_of_writing(tmp_path):
    table = Table("T", TABLE.header, TABLE.body[:2], TABLE.footer, ("Note.",), "t-ratio", "A1")
    for name in ("z", "a"):
        write_table(table, tmp_path / "_reports" / "tables", name)
    files = sorted(path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.*"))
    listed = {name: {"checksum": ""} for name in files}
    found = read_exhibits(Listing(folder=tmp_path, files=listed, summary=None))
    assert [(one.stem, one.table) for one in found] == [("tables/z", table), ("tables/a", table)]
