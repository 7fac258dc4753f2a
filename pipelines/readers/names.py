"""Column names, which match whatever their case, spaces and punctuation."""

import re
import unicodedata


def name_key(name: str) -> str:
    """What two spellings of one name share.

    >>> name_key("Note Rate (%)") == name_key("note_rate")
    True
    """
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def snake_case(name: str) -> str:
    """A heading as a name that a formula can use.

    >>> [snake_case(name) for name in ("CreditScore", "DTI (%)", "2nd lien")]
    ['credit_score', 'dti', 'x2nd_lien']
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    joined = "_".join(re.findall(r"[^\W_]+", spaced.lower()))
    return f"x{joined}" if joined[:1].isdigit() else joined
