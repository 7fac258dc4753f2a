"""Taking a column's name apart into its factors and their levels."""

import re

QUOTED = r"""'[^']*'|"[^"]*"|`[^`]*`"""
_STRUCTURE = re.compile(QUOTED + r"|[()\[:,]")
_LEVEL_END = re.compile(r"\](?=:|$)")


def factors(term: str) -> list[tuple[str, str | None]]:
    """Each factor's expression and level. A level is the user's text, so it need not balance.

    >>> factors("ltv_group[T.(0.8, 0.9]]:pneq")
    [('ltv_group', 'T.(0.8, 0.9]'), ('pneq', None)]
    """
    stop = first_outside_parentheses(term, "[:")
    expression, level, rest = term[:stop], None, term[stop:]
    if rest.startswith("["):
        end = _LEVEL_END.search(rest)
        if end is None:
            return [(term, None)]
        level, rest = rest[1 : end.start()], rest[end.end() :]
    return [(expression, level), *(factors(rest[1:]) if rest else [])]


def first_outside_parentheses(text: str, marks: str) -> int:
    depth = 0
    for match in _STRUCTURE.finditer(text):
        depth += (match[0] == "(") - (match[0] == ")")
        if depth == 0 and match[0] in set(marks):
            return match.start()
    return len(text)
