"""The one exception that means "change your input", and the wording that its messages share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Input that cannot be used, with a message that names the cause and the remedy.

    It is a `ValueError`. The command line prints the message and exits with status 2.

    Examples
    --------
    >>> import hazards
    >>> try:
    ...     hazards.read_loans("loans.csv", fromat="freddie")
    ... except hazards.InputError as error:
    ...     print(error)
    unknown key fromat. Did you mean format?
    """


class DataWarning(UserWarning):
    """Something in the input that the library works around, and that changes the results."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them when none is near.

    >>> suggestion("popton", ["poption", "pneq"])
    'Did you mean poption?'
    """
    by_lower_case = {name.lower(): name for name in known}
    nearest = get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]}?"
    if not by_lower_case:
        return "There is none to choose from."
    return f"Choose from: {listing(by_lower_case.values(), most=40)}."


def listing(names: Iterable[object], most: int = 5) -> str:
    """Names joined by commas, cut short when there are many.

    >>> listing("abcd", most=2)
    'a, b and 2 more'
    """
    words = [str(name) for name in names]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Say where any bad input lies."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error
