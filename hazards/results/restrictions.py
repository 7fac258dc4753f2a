"""Reading linear restrictions such as `2*prepay:pneq + prepay:ltv = 1` as `R b = r`.

A term's name may hold any signs and brackets, so the names are found first, longest first. What is
left is arithmetic, which is read and never run.
"""

import ast
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, permutations
from typing import Self

import numpy as np

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError, listing, suggestion
from hazards.formulas.expressions import excerpt, factors, number_in, syntax_tree

Label = tuple[str, str]
"""A coefficient's equation and term."""

_PLACEHOLDER = "__coefficient_"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_MOST_REORDERED = 3  # factors of an interaction, for it to be known in any order
_EXAMPLE = 'as in "prepay:poption = default:poption" or "2*pneq + ltv = 1"'


@dataclass(frozen=True)
class Restrictions:
    """`multipliers @ b = values` for the coefficients `b` of `terms`, each also as text.

    No restriction follows from the others.
    """

    terms: list[Label]
    multipliers: FloatArray
    values: FloatArray
    texts: tuple[str, ...]

    @classmethod
    def read(cls, texts: Sequence[str], labels: Sequence[Label], equation: str | None) -> Self:
        """`labels` are the model's coefficients. A term that names no equation takes `equation`.

        >>> labels = [("prepay", "a"), ("prepay", "b"), ("default", "b")]
        >>> Restrictions.read(["2 * (a - 1) = default:b / 2"], labels, None).texts
        ('2*prepay:a - 0.5*default:b = 2',)
        """
        equations = list(dict.fromkeys(own for own, _ in labels))
        if equation is not None and equation not in equations:
            raise InputError(f"There is no equation {equation}. {suggestion(equation, equations)}")
        if not texts:
            raise InputError(f"Give at least one restriction, {_EXAMPLE}.")
        reader = _Reader(labels, equation)
        rows = _independent([row for text in texts for row in reader.rows(text)])
        used = np.flatnonzero(rows[:, :-1].any(axis=0)).tolist()
        terms, multipliers, values = [labels[k] for k in used], rows[:, used], 0 - rows[:, -1]
        written = (_written(terms, *row) for row in zip(multipliers, values, strict=True))
        return cls(terms, multipliers, values, tuple(written))


class _Reader:
    """A linear form is an array: a multiplier for each coefficient, and then a constant."""

    def __init__(self, labels: Sequence[Label], equation: str | None) -> None:
        self.labels, self.equation = labels, equation
        self.places: dict[str, set[int]] = {}
        for place, (own, term) in enumerate(labels):
            for spelling in _spellings(term):
                self.places.setdefault(_bare(f"{own}:{spelling}"), set()).add(place)
                if equation in (None, own):
                    self.places.setdefault(_bare(spelling), set()).add(place)

    def rows(self, text: str) -> list[FloatArray]:
        """The forms that a text sets to zero. `a = b = c` gives two."""
        arithmetic = re.sub(r"(?<![<>!=])=(?!=)", "==", self._with_placeholders(text))
        try:
            tree = syntax_tree(arithmetic)
        except InputError:
            raise _not_linear(text) from None
        rows = []
        for node in tree.elts if isinstance(tree, ast.Tuple) else [tree]:
            if not isinstance(node, ast.Compare) or {type(op) for op in node.ops} != {ast.Eq}:
                raise _not_linear(text)
            sides = [self._form(side, text) for side in (node.left, *node.comparators)]
            rows += [left - right for left, right in pairwise(sides)]
        if not rows or not all(row[:-1].any() for row in rows):
            raise InputError(f"`{excerpt(text)}` restricts no coefficient. Write it {_EXAMPLE}.")
        return rows

    def _with_placeholders(self, text: str) -> str:
        present = [name for name in self.places if name in _bare(text)]
        longest_first = sorted(present, key=len, reverse=True)
        names = "|".join(r"\s*".join(map(re.escape, name)) for name in longest_first) or "(?!)"
        unknown = r"[^\W\d][\w.:]*(?:\(.*?\))?(?:\[.*?\])?"
        pattern = rf"(?P<term>{names})(?!\s*[:(\[]|[\w.])|{_NUMBER}|(?P<unknown>{unknown})"
        return re.sub(pattern, self._placeholder, text.replace('"', "'"))

    def _placeholder(self, match: re.Match[str]) -> str:
        if name := match["unknown"]:
            known = [f"{own}:{term}" if ":" in name else term for own, term in self.labels]
            place = f"The {self.equation} equation" if self.equation else "The model"
            advice = suggestion(name, (other for other in known if _bare(other) in self.places))
            raise InputError(f"{place} has no coefficient {name}. {advice}")
        if not match["term"]:
            return match[0]
        places = sorted(self.places[_bare(match["term"])])
        if len(places) > 1:
            meant = listing(":".join(self.labels[place]) for place in places)
            raise InputError(
                f"{match['term']} may be any of {meant}. Write one of those, or give equation."
            )
        return f"{_PLACEHOLDER}{places[0]}"

    def _form(self, node: ast.expr, text: str) -> FloatArray:
        form = np.zeros(len(self.labels) + 1)
        if (number := number_in(node)) is not None:
            form[-1] = number
            return form
        match node:
            case ast.Name(id=name) if name.startswith(_PLACEHOLDER):
                form[int(name.removeprefix(_PLACEHOLDER))] = 1
                return form
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign, operand=operand):
                return self._form(operand, text) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left=left, op=ast.Add(), right=right):
                return self._form(left, text) + self._form(right, text)
            case ast.BinOp(left=left, op=ast.Sub(), right=right):
                return self._form(left, text) - self._form(right, text)
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                for factor, other in ((left, right), (right, left)):
                    if (number := number_in(factor)) is not None:
                        return number * self._form(other, text)
            case ast.BinOp(left=left, op=ast.Div(), right=right) if number := number_in(right):
                return self._form(left, text) / number
        raise _not_linear(text)


def _not_linear(text: str) -> InputError:
    return InputError(
        f"`{excerpt(text)}` is no linear restriction. Set sums of terms and numbers equal, and "
        f"multiply terms only by numbers, {_EXAMPLE}."
    )


def _spellings(term: str) -> Iterator[str]:
    """A column's name, with or without `C()` and `T.`, and with its factors in any order."""
    parts = [name + ("" if level is None else f"[{level}]") for name, level in factors(term)]
    for order in permutations(parts) if len(parts) <= _MOST_REORDERED else [parts]:
        written = ":".join(order)
        for name in (written, re.sub(r"\bC\((\w+)\)", r"\1", written)):
            yield from (name, name.replace("[T.", "["))


def _bare(name: str) -> str:
    return re.sub(r"\s", "", name).replace('"', "'")


def _independent(rows: Sequence[FloatArray]) -> FloatArray:
    """The restrictions that do not follow from those before them."""
    kept: list[FloatArray] = []
    for row in rows:
        stacked = np.array([own / np.abs(own[:-1]).max() for own in (*kept, row)])
        if np.linalg.matrix_rank(stacked[:, :-1]) > len(kept):
            kept.append(row)
        elif np.linalg.matrix_rank(stacked) > len(kept):
            raise InputError("The restrictions contradict each other. Remove or correct one.")
    return np.array(kept)


def _written(terms: Sequence[Label], multipliers: FloatArray, value: float) -> str:
    text = ""
    for (equation, term), multiplier in zip(terms, multipliers, strict=True):
        if multiplier:
            size = "" if abs(multiplier) == 1 else f"{abs(multiplier):.10g}*"
            text += f" {'-' if multiplier < 0 else '+'} {size}{equation}:{term}"
    return f"{text.removeprefix(' +').strip()} = {value:.10g}"
