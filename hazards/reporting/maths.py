"""Labels that are marked as holding LaTeX maths. All other text is literal in every format.

Maths is checked against a list of symbols and of commands that only typeset their arguments, so a
label cannot read, write or define anything. None of them needs a package.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

from hazards.errors import InputError

_SYMBOLS = r"""
alpha beta gamma delta epsilon varepsilon zeta eta theta vartheta iota kappa lambda mu nu xi pi
varpi rho varrho sigma varsigma tau upsilon phi varphi chi psi omega
Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega
times cdot div pm mp ast star circ bullet dagger ddagger cap cup wedge vee neg otimes oplus
le leq ge geq ne neq ll gg approx sim simeq equiv propto in notin subset subseteq mid perp
to rightarrow leftarrow Rightarrow leftrightarrow uparrow downarrow
infty partial nabla ell prime top emptyset forall exists sum prod int dots ldots cdots
langle rangle lfloor rfloor lceil rceil vert log ln exp min max sup inf lim Pr det arg
quad qquad , ; : ! % $ # & _ { } |
"""
_OF_ONE_ARGUMENT = """
hat widehat bar overline underline tilde widetilde dot ddot vec sqrt
mathrm mathit mathbf mathsf mathtt mathcal
"""
# A formula's shape has x for a symbol or a finished group, and 1 or 2 for a command that waits for
# that many arguments.
_SHAPES = {
    **dict.fromkeys(("\\" + name for name in (*_SYMBOLS.split(), " ")), "x"),
    **dict.fromkeys(("\\" + name for name in _OF_ONE_ARGUMENT.split()), "1"),
    **dict.fromkeys("+-=<>()[]/|,.;:!?'*~", "x"),
    **{character: character for character in "^_{}"},
    r"\frac": "2",
    " ": "",
}
_WORDS = r"\\text(?:rm|it|bf)?\{[A-Za-z0-9 ,.;:()/+'-]*\}"
_FENCE = r"\\(left|right)(?:[()\[\]|.]|\\[{}])"
_TOKEN = re.compile(rf"{_WORDS}|{_FENCE}|\\[A-Za-z]+|\\.|.", re.DOTALL)
_SCRIPTS = r"(?:\^x(?:_x)?|_x(?:\^x)?)?"
_FLAT = rf"{_SCRIPTS}(?:x{_SCRIPTS})*"
_FINISHED = re.compile(rf"1x|2xx|\{{{_FLAT}\}}|<{_FLAT}>")
_DOLLARS = re.compile(r"\\.|\$", re.DOTALL)
_LONGEST = 1_000  # characters
_FORM = r"""Give text, or maths beside its plain form: { latex = '$\beta_1$', text = "beta 1" }."""


class MathLabel(str):
    """A label that is its plain text everywhere but in LaTeX, where it is its `pieces`.

    The pieces are literal text and checked maths in turn, starting and ending with text.
    """

    pieces: tuple[str, ...]

    def __new__(cls, text: str, pieces: Sequence[str] = ()) -> Self:
        label = super().__new__(cls, text)
        label.pieces = tuple(pieces)
        return label

    @property
    def stated(self) -> dict[str, str]:
        """The label as a study file gives it."""
        latex = (
            f"${piece}$" if position % 2 else piece.replace("$", r"\$")
            for position, piece in enumerate(self.pieces)
        )
        return {"latex": "".join(latex), "text": str(self)}


def as_label(given: Any) -> str:
    r"""Text as it is, or a mapping of `latex` and `text` as a `MathLabel`.

    >>> label = as_label({"latex": r"Slope $\beta_1$", "text": "Slope beta 1"})
    >>> label, label.pieces
    ('Slope beta 1', ('Slope ', '\\beta_1', ''))
    """
    if isinstance(given, str):
        return given
    is_pair = isinstance(given, Mapping) and set(given) == {"latex", "text"}
    if not is_pair or not all(isinstance(part, str) and part.strip() for part in given.values()):
        raise InputError(f"{given!r} is no label. {_FORM}")
    return MathLabel(given["text"], _pieces(given["latex"]))


def joined(*parts: str, between: str = "") -> str:
    """The parts as one label, which keeps the maths of any."""
    text = between.join(parts)
    if not any(isinstance(part, MathLabel) for part in parts):
        return text
    pieces = [""]
    for position, part in enumerate(parts):
        first, *others = part.pieces if isinstance(part, MathLabel) else (part,)
        pieces[-1] += (between if position else "") + first
        pieces += others
    return MathLabel(text, pieces)


def typeset(maths: str) -> str:
    r"""Checked maths between dollar signs. \text would need amsmath, and \textrm does not."""
    return "$" + maths.replace(r"\text{", r"\textrm{") + "$"


def _pieces(latex: str) -> list[str]:
    if len(latex) > _LONGEST:
        raise InputError(f"A label's latex has over {_LONGEST:,} characters. Shorten it.")
    if not latex.isprintable():
        raise InputError(
            f"The label {latex!r} holds a control code. To keep its backslashes, use single quotes "
            "in a study file, or a raw string in Python."
        )
    dollars = [match.start() for match in _DOLLARS.finditer(latex) if match[0] == "$"]
    ends = zip([-1, *dollars], [*dollars, len(latex)], strict=True)
    pieces = [latex[start + 1 : stop] for start, stop in ends]
    if not dollars or len(dollars) % 2 or not all(maths.strip() for maths in pieces[1::2]):
        raise InputError(f"The label {latex} needs its maths between single dollar signs.")
    for maths in pieces[1::2]:
        _check(maths)
    pieces[::2] = [re.sub(r"\\([$%&#_])", r"\1", text) for text in pieces[::2]]
    if any("\\" in text for text in pieces[::2]):
        raise InputError(
            f"The label {latex} has a command outside its dollar signs. Only maths is allowed: "
            "write the rest as plain text."
        )
    return pieces


def _check(maths: str) -> None:
    shape = ""
    for match in _TOKEN.finditer(maths):
        token = match[0]
        if match[1]:
            shape += "<" if match[1] == "left" else ">"
        elif (token.isascii() and token.isalnum()) or re.fullmatch(_WORDS, token):
            shape += "x"
        elif token in _SHAPES:
            shape += _SHAPES[token]
        else:
            raise InputError(
                f"The label ${maths}$ holds {token}, which is not among the maths that a label may "
                r"use: Greek letters, operators, accents, \frac, \mathrm, \text{words} and so on."
            )
    reductions = 1
    while reductions:
        shape, reductions = _FINISHED.subn("x", shape)
    if not re.fullmatch(_FLAT, shape):
        raise InputError(
            f"The label ${maths}$ would not compile. Pair its braces, and give each command, ^ and "
            "_ its argument, once."
        )
