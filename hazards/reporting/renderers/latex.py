"""Tables as LaTeX floats that need only booktabs and graphicx, and that fit the page.

A wide table is cut between its column groups and a long one between its rows. A piece that is
still too large is scaled down.
"""

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace

from hazards.reporting.grid import Grid, Number, Row, Span, placed
from hazards.reporting.renderers.latex_escaping import CHARACTER_COMMAND, escaped, printed_length
from hazards.reporting.renderers.panels import packed, panels

_MOST_ROWS = 44
_LONGEST_LABEL = 32
_LONGEST_HEADING = 24
_NOTE_LINE = 80  # characters
_MOST_NOTE_LINES = 20

# Box 2 holds the caption, box 4 the notes and box 6 the tabular, which gets the room left over.
_FIT_TO_PAGE = r"""\ifdim\wd6>\linewidth\sbox6{\resizebox{\linewidth}{!}{\usebox6}}\fi
\edef\hazardsroom{\the\dimexpr\textheight-\ht2-\dp2-\ht4-\dp4-2\baselineskip\relax}
\ifdim\hazardsroom<.2\textheight\def\hazardsroom{.2\textheight}\fi
\ifdim\dimexpr\ht6+\dp6\relax>\hazardsroom\sbox6{\resizebox*{!}{\hazardsroom}{\usebox6}}\fi
\usebox2\par\smallskip\usebox6\par\smallskip\usebox4"""


def as_latex(table: Grid, name: str) -> str:
    """The table, with the label `tab:name`."""
    pieces = [piece for panel in panels(table) for piece in _pages(panel)]
    first_notes, *more_notes = _note_pages(table.notes)
    contents: list[tuple[str, Sequence[str]]] = [(_tabular(piece), ()) for piece in pieces[:-1]]
    contents += [(_tabular(pieces[-1]), first_notes), *(("", rest) for rest in more_notes)]

    label = re.sub(r"[^A-Za-z0-9_.-]", lambda match: f"-{ord(match[0]):x}", name)
    caption = rf"\caption{{{escaped(table.title)}}}\label{{tab:{label}}}"
    numbering = ""
    if table.number:
        numbering = rf"\renewcommand{{\thetable}}{{{escaped(table.number)}}}"
        numbering += r"\def\theHtable{\thetable}"
        caption += r"\addtocounter{table}{-1}"
    floats = []
    for tabular, notes in contents:
        floats.append(_float(numbering + caption, tabular, notes))
        caption = r"\centering\tablename~\thetable{} (continued)"
    text = "\n".join(floats)
    if r"\hazardschar" in text:
        # The list of tables is typeset before the command is defined, so it gets the code points.
        short = re.sub(r"\\hazardschar\{.\}", "", escaped(table.title))
        text = CHARACTER_COMMAND + "\n" + text.replace(r"\caption{", rf"\caption[{{{short}}}]{{", 1)
    return "% Needs \\usepackage{booktabs,graphicx}\n" + text


def _float(caption: str, tabular: str, notes: Sequence[str]) -> str:
    paragraphs = "".join(escaped(note) + "\\par\n" for note in notes)
    return (
        "\\begin{table}[htbp]\n\\centering\n"
        f"\\sbox2{{\\parbox[b]{{\\linewidth}}{{{caption}}}}}\n"
        f"\\sbox6{{\\small\\setlength{{\\tabcolsep}}{{4pt}}%\n{tabular}}}\n"
        f"\\sbox4{{\\parbox[t]{{\\linewidth}}{{\\footnotesize\\raggedright\n{paragraphs}}}}}\n"
        f"{_FIT_TO_PAGE}\n\\end{{table}}\n"
    )


def _note_pages(notes: Sequence[str]) -> list[list[str]]:
    """The notes in runs of at most about half a page, as a float cannot break."""
    paragraphs = []
    for note in notes:
        longest = _MOST_NOTE_LINES * _NOTE_LINE * len(note) // max(1, printed_length(note))
        paragraphs += textwrap.wrap(note, max(1, longest), break_on_hyphens=False)
    lines = [math.ceil(printed_length(paragraph) / _NOTE_LINE) for paragraph in paragraphs]
    return packed(paragraphs, lines, _MOST_NOTE_LINES)


def _pages(table: Grid) -> list[Grid]:
    """The table cut before labelled rows, with the header repeated and the footer last."""
    blocks: list[list[Row]] = []
    for row in table.body:
        if not blocks or row[0] != "" or not table.beneath:
            blocks.append([])
        blocks[-1].append(row)
    sizes = [len(block) for block in blocks]
    if sizes:
        sizes[-1] += len(table.footer)
    pages = [
        replace(table, body=tuple(row for block in run for row in block), footer=())
        for run in packed(blocks, sizes, _MOST_ROWS)
    ]
    return [*pages[:-1], replace(pages[-1], footer=table.footer)]


def _tabular(table: Grid) -> str:
    hanging = any(isinstance(cell, Number) and cell.overhang for row in table.body for cell in row)
    lines = [rf"\begin{{tabular}}{{l{'r' * (table.width - 1)}}}", r"\toprule"]
    for position, row in enumerate(table.header, start=1):
        lines.append(_line(row, _LONGEST_HEADING, hanging=False))
        if position < len(table.header):
            lines += [
                rf"\cmidrule(lr){{{first + 1}-{first + columns}}}"
                for first, columns, content in placed(row)
                if content != ""
            ]
    stars = table.most_stars
    for rows in (table.body, table.footer):
        if rows:
            lines += [r"\midrule", *(_line(row, _LONGEST_LABEL, hanging, stars) for row in rows)]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def _line(row: Row, longest: int, hanging: bool, most_stars: int = 0) -> str:
    """One row. With `hanging`, numbers leave room for a parenthesis, so that digits line up."""
    cells = []
    for cell, (first, columns, content) in zip(row, placed(row), strict=True):
        if isinstance(content, Number):
            text = _number(content)
            if content.stars:
                text += rf"\rlap{{$^{{{'*' * content.stars}}}$}}"
            if hanging and content.overhang == content.stars and columns == 1:
                text += r"\phantom{)}"
            if most_stars > 1 and columns == 1:
                text += rf"\phantom{{$^{{{'*' * (most_stars - 1)}}}$}}"
        else:
            text = _wrapped(content, longest, "c" if first else "l")
        cells.append(
            rf"\multicolumn{{{columns}}}{{c}}{{{text}}}" if isinstance(cell, Span) else text
        )
    return " & ".join(cells) + r" \\"


def _wrapped(text: str, longest: int, alignment: str) -> str:
    lines = [escaped(line) for line in textwrap.wrap(text, longest, break_on_hyphens=False)]
    if len(lines) > 1:
        stacked = r" \\ ".join(lines)
        return rf"\begin{{tabular}}[b]{{@{{}}{alignment}@{{}}}}{stacked}\end{{tabular}}"
    # booktabs' rules take a leading parenthesis for an option.
    return "".join("{}" + line if line.startswith("(") else line for line in lines)


def _number(number: Number) -> str:
    if number.upper is not None:
        return "[{}, {}]".format(*map(_number, number.ends))
    text = str(number).rstrip("*").replace("%", r"\%").replace("inf", r"$\infty$")
    text = re.sub(r"^(\(?)-", r"\1$-$", text)
    return re.sub(r"e([-+]\d+)", lambda match: rf"${{\times}}10^{{{int(match[1])}}}$", text)
