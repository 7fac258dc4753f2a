"""Tables as HTML. A wide table gets smaller type, and a wider one is cut between column groups."""

from html import escape

from hazards.reporting.grid import Grid, Number, Row, one_line, panels, placed

# Widths are in ems, and allow for a broad font. At _WIDEST, type is 11 pixels high on the full
# page, and 8 in a window 800 pixels wide.
_CHARACTER, _PADDING, _LABEL, _WIDEST = 0.62, 0.9, 9, 92

STYLE = """
.hazards-table { container-type: inline-size; overflow-x: auto; margin: 0; }
.hazards-table table { font-size: clamp(8px, 100cqw / var(--ems), 14px); line-height: 1.35;
  border-collapse: collapse; table-layout: auto; min-width: min(100%, 27em); margin: 0 0 .6em;
  border-block: 1.5px solid; font-variant-numeric: tabular-nums; }
.hazards-table caption { caption-side: top; text-align: left; font-weight: 600; font-size: 1rem;
  padding-bottom: .4em; break-after: avoid; }
.hazards-table th, .hazards-table td { padding: .2em .45em; text-align: right;
  vertical-align: top; font-weight: normal; }
.hazards-table thead th { vertical-align: bottom; }
.hazards-table th:first-child { text-align: left; min-width: 8em; overflow-wrap: anywhere; }
.hazards-table [colspan] { text-align: center; }
.hazards-table thead [colspan] { font-weight: 600; }
.hazards-table thead, .hazards-table tbody { border-bottom: 1px solid; }
.hazards-table tbody tr { background: none; break-inside: avoid; }
.hazards-table thead + tbody tr:nth-child(-n+3) { break-before: avoid; }
.hazards-table .section { break-after: avoid; }
.hazards-table .section th { text-align: left; font-weight: 600; padding-top: .7em; }
.hazards-table .beneath { break-before: avoid; opacity: .8; }
.hazards-table .beneath td { padding-top: 0; }
.hazards-table .number, .hazards-table .bracketed { white-space: nowrap; }
.hazards-table .number::after { content: ")"; visibility: hidden; }
.hazards-table p { font-size: .8rem; margin: .2rem 0; opacity: .85; }
@media print { .hazards-table { overflow: visible; } }
"""


def as_html(table: Grid) -> str:
    """The table and its notes, diagnostics too, for a page that has `STYLE`."""
    # Jupyter would otherwise typeset whatever stands between two dollar signs.
    lines = ['<div class="hazards-table tex2jax_ignore mathjax_ignore">']
    for position, panel in enumerate(_fitting_panels(table)):
        caption = _escaped(table.caption) + (" (continued)" if position else "")
        lines += [f'<table style="--ems: {_ems(panel):.0f}">', f"<caption>{caption}</caption>"]
        lines += ["<thead>", *(_line(row, heading=True) for row in panel.header), "</thead>"]
        for rows in filter(None, (panel.body, panel.footer)):
            lines += ["<tbody>", *(_body_line(panel, row) for row in rows), "</tbody>"]
        lines.append("</table>")
    lines += [f"<p>{_escaped(note)}</p>" for note in (*table.notes, *table.diagnostics)]
    return "\n".join([*lines, "</div>\n"])


def _fitting_panels(table: Grid) -> list[Grid]:
    for most_columns in range(table.width, 0, -1):
        pieces = panels(table, most_columns)
        if max(map(_ems, pieces)) <= _WIDEST:
            break
    return pieces


def _ems(table: Grid) -> float:
    """The table's width when its text wraps at every space."""
    characters = [0.0] * table.width
    for row in table.rows:
        for first, columns, content in placed(row):
            words = [str(content)] if isinstance(content, Number) else content.split()
            longest_word = max(map(len, words), default=0)
            for column in range(first, first + columns):
                characters[column] = max(characters[column], longest_word / columns)
    return _LABEL + sum(_CHARACTER * count + _PADDING for count in characters[1:])


def _body_line(table: Grid, row: Row) -> str:
    if not table.heads_a_section(row):
        return _line(row)
    heading = f'<th colspan="{table.width}" scope="rowgroup">{_escaped(str(row[0]))}</th>'
    return f'<tr class="section">{heading}</tr>'


def _line(row: Row, heading: bool = False) -> str:
    cells = []
    for first, columns, content in placed(row):
        tag, attributes = "td", f' colspan="{columns}"' if columns > 1 else ""
        if heading or first == 0:
            tag = "th"
            attributes += ' scope="col"' if heading else ' scope="row"'
        elif isinstance(content, Number):
            attributes += ' class="bracketed"' if content.overhang else ' class="number"'
        cells.append(f"<{tag}{attributes}>{_escaped(str(content))}</{tag}>")
    opening = '<tr class="beneath">' if row[0] == "" and not heading else "<tr>"
    return f"{opening}{''.join(cells)}</tr>"


def _escaped(text: str) -> str:
    return escape(one_line(text))
