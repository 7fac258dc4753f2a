"""Tables as LaTeX floats that need only booktabs and graphicx, and that fit the page.

A table that is a little too large is scaled down. A wider one is cut between its column groups,
and a longer one between its rows.
"""

import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

from hazards.reporting.grid import (
    Grid,
    Number,
    Row,
    Span,
    code_point,
    one_line,
    packed,
    panels,
    placed,
)
from hazards.reporting.maths import MathLabel, typeset

# A page with margins of an inch holds about this many characters across, and rows down.
_PAGE_WIDTH, _PAGE_ROWS = 102, 59
_LEAST_SCALE_ACROSS, _LEAST_SCALE_DOWN = 0.78, 0.88  # of \small type: 7 and 8 points
_MOST_ROWS = 44  # in each piece of a table that is cut
_LONGEST_LABEL = 32
_LONGEST_HEADING = 24
_NOTE_LINE = 80  # characters
_MOST_NOTE_LINES = 20

# Box 2 holds the caption, box 4 the notes and box 6 the tabular, which gets the room left over.
# The notes are about as wide as the tabular, and their type shrinks if its does.
_FIT_ACROSS = r"""\def\hazardsnotes{\footnotesize}
\ifdim\wd6>1.1\linewidth\def\hazardsnotes{\scriptsize}\fi
\ifdim\wd6>\linewidth\sbox6{\resizebox{\linewidth}{!}{\usebox6}}\fi
\edef\hazardswidth{\ifdim\wd6<.7\linewidth.7\linewidth\else\the\wd6\fi}"""
_FIT_DOWN = r"""\edef\hazardsroom{\the\dimexpr\textheight-\ht2-\dp2-\ht4-\dp4-2\baselineskip\relax}
\ifdim\hazardsroom<.2\textheight\def\hazardsroom{.2\textheight}\fi
\ifdim\dimexpr\ht6+\dp6\relax>\hazardsroom\sbox6{\resizebox*{!}{\hazardsroom}{\usebox6}}\fi
\usebox2\par\smallskip\usebox6\par\smallskip\usebox4"""

# XeLaTeX and LuaLaTeX print the character if the font has it; pdfLaTeX prints its code point.
# A document that can do better defines the command first.
CHARACTER_COMMAND = (
    r"\providecommand{\hazardschar}[2]"
    r"{\ifdefined\Umathcode\iffontchar\font`#1 #1\else#2\fi\else#2\fi}"
)

_LONGEST_UNBROKEN = 24
_CODE_POINT_LETTERS = 10
_ACCENTS = {
    "\u0300": "`",
    "\u0301": "'",
    "\u0302": "^",
    "\u0303": "~",
    "\u0304": "=",
    "\u0306": "u",
    "\u0307": ".",
    "\u0308": '"',
    "\u030a": "r",
    "\u030b": "H",
    "\u030c": "v",
    "\u0323": "d",
    "\u0327": "c",
    "\u0328": "UseTextAccent{T1}{\\k}",
}


def as_latex(table: Grid, name: str) -> str:
    """The table, with the label `tab:name`."""
    fits_across = _characters_across(table) * _LEAST_SCALE_ACROSS <= _PAGE_WIDTH
    across = [table] if fits_across else panels(table)
    pieces = [piece for panel in across for piece in _pages(panel)]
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
    paragraphs = "".join(escaped(note) + "\n" for note in notes)
    paragraphs = f"\\emph{{Notes:}}\n{paragraphs}\\par" if notes else ""
    return (
        "\\begin{table}[htbp]\n\\centering\n"
        f"\\sbox2{{\\parbox[b]{{\\linewidth}}{{{caption}}}}}\n"
        f"\\sbox6{{\\small\\setlength{{\\tabcolsep}}{{4pt}}%\n{tabular}}}\n"
        f"{_FIT_ACROSS}\n"
        f"\\sbox4{{\\parbox[t]{{\\hazardswidth}}{{\\hazardsnotes\\raggedright\n{paragraphs}}}}}\n"
        f"{_FIT_DOWN}\n\\end{{table}}\n"
    )


def _note_pages(notes: Sequence[str]) -> list[list[str]]:
    """The notes in runs of at most about half a page, as a float cannot break."""
    paragraphs: list[str] = []
    for note in notes:
        if isinstance(note, MathLabel):
            paragraphs.append(note)
            continue
        longest = _MOST_NOTE_LINES * _NOTE_LINE * len(note) // max(1, printed_length(note))
        paragraphs += textwrap.wrap(note, max(1, longest), break_on_hyphens=False)
    lines = [math.ceil(printed_length(paragraph) / _NOTE_LINE) for paragraph in paragraphs]
    return packed(paragraphs, lines, _MOST_NOTE_LINES)


def _characters_across(table: Grid) -> float:
    """About how wide the table is, with the gaps between its columns."""
    widths = [0.0] * table.width
    for row in table.rows:
        for first, columns, content in placed(row):
            length = min(printed_length(str(content)), _LONGEST_LABEL)
            for column in range(first, first + columns):
                widths[column] = max(widths[column], length / columns)
    return sum(widths) + 2 * table.width


def _pages(table: Grid) -> list[Grid]:
    """The table, if it fits a page with its notes. Otherwise it is cut between its panels or before
    labelled rows, with the header repeated and the footer last."""
    note_lines = sum(math.ceil(printed_length(note) / _PAGE_WIDTH) for note in table.notes)
    room = _PAGE_ROWS - min(note_lines, _MOST_NOTE_LINES) - 4  # the caption and rules take 4
    if len(table.rows) * _LEAST_SCALE_DOWN <= room:
        return [table]
    blocks = _sections(table) if table.sections else table.blocks(table.body)
    sizes = [len(block) for block in blocks]
    if sizes:
        sizes[-1] += len(table.footer)
    pages = [
        replace(table, body=tuple(row for block in run for row in block), footer=())
        for run in packed(blocks, sizes, _MOST_ROWS)
    ]
    return [*pages[:-1], replace(pages[-1], footer=table.footer)]


def _sections(table: Grid) -> list[list[Row]]:
    """Each panel's rows. One that is longer than a page comes in pieces, each under its heading."""
    sections: list[list[Row]] = []
    for row in table.body:
        if not sections or table.heads_a_section(row):
            sections.append([])
        sections[-1].append(row)
    pieces = []
    for rows in sections:
        heading = rows[:1] if table.heads_a_section(rows[0]) else []
        blocks = table.blocks(rows[len(heading) :])
        for run in packed(blocks, [len(block) for block in blocks], _MOST_ROWS - 1):
            pieces.append([*heading, *(row for block in run for row in block)])
    return pieces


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
    is_airy = bool(table.beneath) and len(table.rows) <= _MOST_ROWS
    for rows in (table.body, table.footer):
        for position, row in enumerate(rows):
            if position == 0 or table.heads_a_section(row):
                lines.append(r"\midrule")
            elif is_airy and row[0] != "" and rows[position - 1][0] == "":
                lines.append(r"\addlinespace[2pt]")
            if table.heads_a_section(row):
                heading = rf"\emph{{{escaped(str(row[0]))}}}"
                lines.append(rf"\multicolumn{{{table.width}}}{{l}}{{{heading}}} \\")
            else:
                lines.append(_line(row, _LONGEST_LABEL, hanging, stars))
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
    is_whole = isinstance(text, MathLabel)
    wrapped = [text] if is_whole else textwrap.wrap(text, longest, break_on_hyphens=False)
    lines = [escaped(line) for line in wrapped]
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


def _commands(characters: str, names: str, form: str) -> dict[str, str]:
    return {c: form % name for c, name in zip(characters, names.split(), strict=True)}


_SYMBOLS = {
    **{c: "\\" + c for c in "#$%&_{}"},
    **{c: "{" + c + "}" for c in "[]*"},  # or the \\ that ends the row above would take them
    **_commands("\\<>|~^", "backslash less greater bar asciitilde asciicircum", r"\text%s{}"),
    **_commands("ßæÆœŒøØłŁ\u0131§¶£…", "ss ae AE oe OE o O l L i S P pounds dots", r"\%s{}"),
    **_commands("ðÐþÞđĐŋŊ", "dh DH th TH dj DJ ng NG", r"\UseTextSymbol{T1}{\%s}"),
    **_commands(
        "\u2013—\u2018\u2019“”¡¿€¥°©®",
        "endash emdash quoteleft quoteright quotedblleft quotedblright exclamdown questiondown "
        "euro yen degree copyright registered",
        r"\text%s{}",
    ),
    **_commands("\u00d7≤≥≠±·∞≈→", "times leq geq neq pm cdot infty approx to", r"$\%s$"),
    **_commands(
        "\u03b1β\u03b3δεζηθ\u03b9κλμ\u03bdξπ\u03c1ς\u03c3τ\u03c5φχψωµΓΔΘΛΞΠΣΦΨΩ",
        "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho "
        "varsigma sigma tau upsilon varphi chi psi omega mu "
        "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega",
        r"$\%s$",
    ),
    **_commands("\u2212¹²³", "- ^1 ^2 ^3", "$%s$"),
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
}


def escaped(text: str) -> str:
    r"""The text, on one line. Where it holds \hazardschar, it needs CHARACTER_COMMAND.

    >>> print(escaped("R&D_50% é"))
    R\&D\_50\% \'{e}
    """
    if isinstance(text, MathLabel):
        pieces = enumerate(text.pieces)
        return "".join(typeset(piece) if at % 2 else _beside_maths(piece) for at, piece in pieces)
    words = []
    for word in one_line(text).split():
        joint = r"\allowbreak{}" if printed_length(word) > _LONGEST_UNBROKEN else ""
        words.append(joint.join(map(_character, word)))
    return re.sub(r"([-',])(?=\1)", r"\1{}", " ".join(words))  # no ligatures: -- stays two hyphens


def _beside_maths(text: str) -> str:
    """Escaped text that keeps a space at either end."""
    return " " * text.startswith(" ") + escaped(text) + " " * text.endswith(" ")


def printed_length(text: str) -> int:
    """About how many letters wide pdfLaTeX prints the text."""
    return len(text) + _CODE_POINT_LETTERS * sum("hazardschar" in _character(c) for c in text)


def _character(character: str) -> str:
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    if character.isascii():
        return character
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return rf"\hazardschar{{{character}}}{{{code_point(character)}}}"
