"""Tables as Excel workbooks, in which numbers are unrounded and no text is a formula."""

import io
import math
import re
from zipfile import ZipFile

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import Cell
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet
from openpyxl.writer.excel import ExcelWriter

from hazards.reporting.grid import Grid, Number, placed, with_ends_apart
from hazards.reporting.renderers.word import NO_DATE, xml_text, zipped

_RULE = Border(bottom=Side(style="thin"))
_BOLD = Font(name="Calibri", size=11, bold=True)
_NARROWEST, _WIDEST = 12, 60  # characters
_LINE_HEIGHT = 15  # points
_CHARACTER_CODE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")  # Excel reads _x0041_ as A


def as_excel(table: Grid) -> bytes:
    """One sheet: the caption, the table from the second row, an empty row, and the notes."""
    table, book = with_ends_apart(table), Workbook()
    sheet = book.worksheets[0]
    sheet.title = "Table"
    widths = [_NARROWEST] * table.width
    for line, row in enumerate(table.rows, start=2):
        for first, columns, content in placed(row):
            cell = sheet.cell(line, first + 1)
            _fill(cell, content)
            side = "center" if columns > 1 else "right" if first else "left"
            # Styling is slow, and numbers stand on the right without it.
            if side != "right" or cell.data_type == "s":
                cell.alignment = Alignment(horizontal=side, wrap_text=isinstance(content, str))
            if line <= len(table.header) + 1:
                cell.font = _BOLD
            if columns > 1:
                sheet.merge_cells(None, line, first + 1, line, first + columns)
            for column in range(first, first + columns):
                needed = min(len(str(content)) // columns + 3, _WIDEST)
                widths[column] = max(widths[column], needed)

    last = len(table.rows) + 1
    for column, width in enumerate(widths, start=1):
        sheet.column_dimensions[get_column_letter(column)].width = width
        for line in (len(table.header) + 1, last - len(table.footer), last):
            sheet.cell(line, column).border = _RULE
    for line, text in [(1, table.caption), *enumerate(table.notes, start=last + 2)]:
        _fill(sheet.cell(line, 1), text)
        sheet.cell(line, 1).alignment = Alignment(wrap_text=True, vertical="top")
        sheet.merge_cells(None, line, 1, line, table.width)
        # Excel does not fit the height of a row to a merged cell.
        sheet.row_dimensions[line].height = _LINE_HEIGHT * (len(text) // sum(widths) + 1)
    sheet["A1"].font = _BOLD
    sheet.freeze_panes = f"B{len(table.header) + 2}"
    sheet.sheet_view.showGridLines = False
    return saved_workbook(book)


def add_sheet(book: Workbook, title: str, frame: pd.DataFrame) -> Worksheet:
    """A frame under a bold header, with its numbers unformatted and its missing values blank."""
    sheet = book.create_sheet(title)
    for column, (name, values) in enumerate(frame.items(), start=1):
        _fill(sheet.cell(1, column), str(name))
        sheet.cell(1, column).font = _BOLD
        is_text = not pd.api.types.is_numeric_dtype(values)
        longest = max(len(str(text)) for text in [name, *(values if is_text else ())])
        sheet.column_dimensions[get_column_letter(column)].width = max(longest + 2, _NARROWEST)
        for line, value in enumerate(values, start=2):
            if pd.notna(value) and is_text:
                _fill(sheet.cell(line, column), str(value))
            elif pd.notna(value):
                sheet.cell(line, column, value)
    sheet.freeze_panes = "A2"
    return sheet


def saved_workbook(book: Workbook) -> bytes:
    """The same workbook always gives the same bytes."""
    book.properties.creator = None
    book.properties.created = book.properties.modified = NO_DATE
    archive = io.BytesIO()
    ExcelWriter(book, ZipFile(archive, "w")).save()  # `book.save` would stamp the time
    with ZipFile(archive) as written:
        return zipped({name: written.read(name) for name in written.namelist()})


def number_format(number: Number) -> str:
    r"""The format with which Excel shows the number as the other tables do.

    >>> print(number_format(Number(7.52, 2, parentheses=True)))
    \(#,##0.00\);\(-#,##0.00\)
    >>> [number_format(Number(value, 1, percent=True)) for value in (0.045, 0.0000042)]
    ['#,##0.0%', '#,##0.00000%']
    """
    shown = str(number).strip("()%*")
    decimals = len(shown.partition(".")[2])
    if "e" in shown:
        pattern = "0.0E+00"  # of the value itself, not of its percentage
    else:
        pattern = "#,##0" + ("." + "0" * decimals if decimals else "") + "%" * number.percent
    pattern += r"\*" * number.stars
    return rf"\({pattern}\);\(-{pattern}\)" if number.parentheses else pattern


def _fill(cell: Cell, content: str | Number) -> None:
    if isinstance(content, Number) and math.isfinite(content.value):
        cell.value = float(content.value) + 0.0
        cell.number_format = number_format(content)
    elif text := xml_text(str(content)):
        cell.value = _CHARACTER_CODE.sub("_x005F_", text)
        cell.data_type = "s"
        cell.quotePrefix = True  # it stays text when someone edits the cell
