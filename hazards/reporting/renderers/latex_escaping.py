"""Any text as LaTeX that prints it, with no package and in any font encoding."""

import re
import unicodedata

from hazards.reporting.grid import code_point, one_line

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
    words = []
    for word in one_line(text).split():
        joint = r"\allowbreak{}" if printed_length(word) > _LONGEST_UNBROKEN else ""
        words.append(joint.join(map(_character, word)))
    return re.sub(r"([-',])(?=\1)", r"\1{}", " ".join(words))  # no ligatures: -- stays two hyphens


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
