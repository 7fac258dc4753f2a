"""Tables as Word documents, ruled as in a journal. A wide table is cut between column groups."""

import io

import docx
from docx.document import Document
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt
from docx.table import _Cell

from hazards.reporting.renderers.office import NO_DATE, undated, xml_text
from hazards.reporting.renderers.panels import panels
from hazards.reporting.table import Table, placed

_MARGIN, _TEXT_WIDTH = 0.75, 7.0  # inches, on the template's letter paper
_LABEL_WIDTH, _WIDEST_COLUMN = 1.5, 1.2
_STYLES = {
    "TableLabel": WD_ALIGN_PARAGRAPH.LEFT,
    "TableValue": WD_ALIGN_PARAGRAPH.RIGHT,
    "TableSpan": WD_ALIGN_PARAGRAPH.CENTER,
    "TableNote": WD_ALIGN_PARAGRAPH.LEFT,
}


def as_word(table: Table) -> bytes:
    """The caption, the table and its notes. Four paragraph styles set the look of all cells."""
    document = docx.Document()
    document.sections[0].left_margin = document.sections[0].right_margin = Inches(_MARGIN)
    for name, alignment in _STYLES.items():
        style = document.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.font.size = Pt(8 if name == "TableNote" else 9)
        layout = style.paragraph_format
        layout.alignment, layout.line_spacing = alignment, 1
        layout.space_before = layout.space_after = Pt(1.5)
    for position, panel in enumerate(panels(table)):
        caption = document.add_paragraph()
        caption.add_run(xml_text(table.caption) + (" (continued)" if position else "")).bold = True
        caption.paragraph_format.keep_with_next = True
        caption.paragraph_format.space_before = Pt(12)
        _add_panel(document, panel)
    for note in table.notes:
        document.add_paragraph(xml_text(note), "TableNote")

    properties = document.core_properties
    properties.author = properties.comments = ""
    properties.created = properties.modified = NO_DATE
    archive = io.BytesIO()
    document.save(archive)
    return undated(archive)


def _add_panel(document: Document, table: Table) -> None:
    others = table.width - 1
    width = min(_WIDEST_COLUMN, (_TEXT_WIDTH - _LABEL_WIDTH) / max(others, 1))
    widths = [_TEXT_WIDTH - others * width, *[width] * others]
    grid = document.add_table(0, table.width)
    for column, inches in zip(grid.columns, widths, strict=True):
        column.width = Inches(inches)
    headings, rows = len(table.header), len(table.rows)
    for line, row in enumerate(table.rows, start=1):
        added = grid.add_row()
        cells = added.cells
        if line <= headings:
            added._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))  # repeat on each page
        edges = ["top"] if line == 1 else []
        edges += ["bottom"] if line in (headings, rows - len(table.footer), rows) else []
        for first, columns, content in placed(row):
            cell = cells[first].merge(cells[first + columns - 1]) if columns > 1 else cells[first]
            paragraph = cell.paragraphs[0]
            # By id: the library would search all the styles for a name, cell after cell.
            style = "TableSpan" if columns > 1 else "TableValue" if first else "TableLabel"
            paragraph._p.style = style
            if text := xml_text(str(content)):
                paragraph.add_run(text)
            if edges:
                _rule(cell, edges)


def _rule(cell: _Cell, edges: list[str]) -> None:
    borders = OxmlElement("w:tcBorders")
    for edge in edges:
        borders.append(OxmlElement(f"w:{edge}", {qn("w:val"): "single", qn("w:sz"): "6"}))
    cell._tc.get_or_add_tcPr().append(borders)
