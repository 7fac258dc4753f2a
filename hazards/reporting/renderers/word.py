"""Tables as Word documents, ruled as in a journal. A wide table is cut between column groups.

The XML follows ECMA-376, part 1, section 17. It is written here because python-docx spends a tenth
of a second on each table.
Excel's workbooks are ZIP archives of XML too, and share `xml_text` and `zipped`.
"""

import io
import re
from collections.abc import Mapping
from datetime import datetime
from html import escape
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

from hazards.reporting.grid import Grid, Row, code_point, one_line, panels, placed

# Lengths are in twentieths of a point, on letter paper with side margins of 0.75 inches.
_TEXT_WIDTH, _LABEL_WIDTH, _WIDEST_COLUMN = 10080, 2160, 1728
_PAGE = (
    '<w:sectPr><w:pgSz w:w="12240" w:h="15840"/><w:pgMar w:top="1440" w:right="1080" '
    'w:bottom="1440" w:left="1080" w:header="720" w:footer="720" w:gutter="0"/></w:sectPr>'
)
_TABLE = (
    '<w:tblPr><w:tblW w:w="0" w:type="auto"/><w:tblCellMar><w:left w:w="108" w:type="dxa"/>'
    '<w:right w:w="108" w:type="dxa"/></w:tblCellMar></w:tblPr>'
)
_FONT = (
    '<w:docDefaults><w:rPrDefault><w:rPr><w:rFonts w:ascii="Cambria" w:hAnsi="Cambria"/>'
    '<w:sz w:val="22"/></w:rPr></w:rPrDefault></w:docDefaults>'
)
# Each paragraph style's alignment, and its size in points.
_STYLES = {
    "TableLabel": ("left", 9),
    "TableValue": ("right", 9),
    "TableSpan": ("center", 9),
    "TableNote": ("left", 8),
}

_SCHEMAS = "http://schemas.openxmlformats.org"
_WORD = f'xmlns:w="{_SCHEMAS}/wordprocessingml/2006/main"'
_WORD_TYPE = "application/vnd.openxmlformats-officedocument.wordprocessingml"
_CONTENT_TYPES = (
    f'<Types xmlns="{_SCHEMAS}/package/2006/content-types"><Default Extension="rels" '
    'ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
    '<Default Extension="xml" ContentType="application/xml"/>'
    f'<Override PartName="/word/document.xml" ContentType="{_WORD_TYPE}.document.main+xml"/>'
    f'<Override PartName="/word/styles.xml" ContentType="{_WORD_TYPE}.styles+xml"/></Types>'
)

NO_DATE = datetime(1980, 1, 1)  # the earliest that ZIP can hold
_NOT_XML = re.compile(r"[\ud800-\udfff\ufffe\uffff]")


def as_word(table: Grid) -> bytes:
    """The caption, the table and its notes. Four paragraph styles set the look of all cells."""
    body = []
    for position, panel in enumerate(panels(table)):
        body += [_caption(table.caption + (" (continued)" if position else "")), _panel(panel)]
    body += [_paragraph(note, "TableNote") for note in table.notes]
    parts = {
        "[Content_Types].xml": _CONTENT_TYPES,
        "_rels/.rels": _link("officeDocument", "word/document.xml"),
        "word/_rels/document.xml.rels": _link("styles", "styles.xml"),
        "word/document.xml": (
            f"<w:document {_WORD}><w:body>{''.join(body)}{_PAGE}</w:body></w:document>"
        ),
        "word/styles.xml": f"<w:styles {_WORD}>{_FONT}{''.join(map(_style, _STYLES))}</w:styles>",
    }
    declaration = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
    return zipped({name: (declaration + xml).encode() for name, xml in parts.items()})


def _link(kind: str, target: str) -> str:
    return (
        f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships"><Relationship Id="rId1" '
        f'Type="{_SCHEMAS}/officeDocument/2006/relationships/{kind}" Target="{target}"/>'
        "</Relationships>"
    )


def _style(name: str) -> str:
    alignment, points = _STYLES[name]
    return (
        f'<w:style w:type="paragraph" w:customStyle="1" w:styleId="{name}"><w:name w:val="{name}"/>'
        f'<w:pPr><w:spacing w:before="30" w:after="30"/><w:jc w:val="{alignment}"/></w:pPr>'
        f'<w:rPr><w:sz w:val="{2 * points}"/></w:rPr></w:style>'
    )


def _caption(text: str) -> str:
    layout = '<w:pPr><w:keepNext/><w:spacing w:before="240" w:after="200"/></w:pPr>'
    return f"<w:p>{layout}<w:r><w:rPr><w:b/></w:rPr>{_text(text)}</w:r></w:p>"


def _paragraph(text: str, style: str) -> str:
    return f'<w:p><w:pPr><w:pStyle w:val="{style}"/></w:pPr><w:r>{_text(text)}</w:r></w:p>'


def _text(text: str) -> str:
    return f"<w:t>{escape(xml_text(text))}</w:t>"


def _panel(table: Grid) -> str:
    others = table.width - 1
    width = min(_WIDEST_COLUMN, (_TEXT_WIDTH - _LABEL_WIDTH) // max(others, 1))
    widths = [_TEXT_WIDTH - others * width, *[width] * others]
    headings, last = len(table.header), len(table.rows)
    rows = []
    for line, row in enumerate(table.rows, start=1):
        edges = ["top"] if line == 1 else []
        edges += ["bottom"] if line in (headings, last - len(table.footer), last) else []
        if table.heads_a_section(row):
            edges.append("top")
        on_each_page = "<w:trPr><w:tblHeader/></w:trPr>" if line <= headings else ""
        rows.append(f"<w:tr>{on_each_page}{_cells(row, widths, edges)}</w:tr>")
    grid = "".join(f'<w:gridCol w:w="{width}"/>' for width in widths)
    return f"<w:tbl>{_TABLE}<w:tblGrid>{grid}</w:tblGrid>{''.join(rows)}</w:tbl>"


def _cells(row: Row, widths: list[int], edges: list[str]) -> str:
    rules = "".join(f'<w:{edge} w:val="single" w:sz="6"/>' for edge in edges)
    cells = []
    for first, columns, content in placed(row):
        style = "TableSpan" if columns > 1 else "TableValue" if first else "TableLabel"
        cells.append(
            f'<w:tc><w:tcPr><w:tcW w:w="{sum(widths[first : first + columns])}" w:type="dxa"/>'
            f'<w:gridSpan w:val="{columns}"/><w:tcBorders>{rules}</w:tcBorders></w:tcPr>'
            f"{_paragraph(str(content), style)}</w:tc>"
        )
    return "".join(cells)


def xml_text(text: str) -> str:
    """The text on one line, with code points for the characters that XML forbids."""
    return _NOT_XML.sub(lambda match: code_point(match[0]), one_line(text))


def zipped(parts: Mapping[str, bytes]) -> bytes:
    """An archive without the time and system of its writing, so equal tables give equal bytes."""
    result = io.BytesIO()
    with ZipFile(result, "w") as archive:
        for name, content in parts.items():
            entry = ZipInfo(name, NO_DATE.timetuple()[:6])
            entry.create_system = 0
            archive.writestr(entry, content, ZIP_DEFLATED)
    return result.getvalue()
