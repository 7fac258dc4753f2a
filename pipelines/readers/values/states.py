"""US states and territories by postal code, name or FIPS code."""

import re
from collections.abc import Collection

from pipelines.readers.names import name_key, snake_case

# Postal code, FIPS 5-2 code, name.
_STATES = """
AL 01 Alabama; AK 02 Alaska; AZ 04 Arizona; AR 05 Arkansas; CA 06 California; CO 08 Colorado;
CT 09 Connecticut; DE 10 Delaware; DC 11 District of Columbia; FL 12 Florida; GA 13 Georgia;
HI 15 Hawaii; ID 16 Idaho; IL 17 Illinois; IN 18 Indiana; IA 19 Iowa; KS 20 Kansas; KY 21 Kentucky;
LA 22 Louisiana; ME 23 Maine; MD 24 Maryland; MA 25 Massachusetts; MI 26 Michigan; MN 27 Minnesota;
MS 28 Mississippi; MO 29 Missouri; MT 30 Montana; NE 31 Nebraska; NV 32 Nevada; NH 33 New Hampshire;
NJ 34 New Jersey; NM 35 New Mexico; NY 36 New York; NC 37 North Carolina; ND 38 North Dakota;
OH 39 Ohio; OK 40 Oklahoma; OR 41 Oregon; PA 42 Pennsylvania; RI 44 Rhode Island;
SC 45 South Carolina; SD 46 South Dakota; TN 47 Tennessee; TX 48 Texas; UT 49 Utah; VT 50 Vermont;
VA 51 Virginia; WA 53 Washington; WV 54 West Virginia; WI 55 Wisconsin; WY 56 Wyoming;
AS 60 American Samoa; GU 66 Guam; MP 69 Northern Mariana Islands; PR 72 Puerto Rico;
VI 78 Virgin Islands
"""
_ROWS = [entry.split(maxsplit=2) for entry in _STATES.split(";")]
_BY_FIPS = {int(fips): code for code, fips, _ in _ROWS}
_BY_WORD = {name_key(word): code for code, _, name in _ROWS for word in (code, name)}
_BY_WORD |= {"washingtondc": "DC", "usvirginislands": "VI"}
_OTHER_PLACES = {"city", "metro", "msa", "cbsa", "county", "town"}


def postal_code(text: str) -> str | None:
    """
    >>> [postal_code(text) for text in ("tx", "New York", "06", "037")]
    ['TX', 'NY', 'CA', None]
    """
    if fips := re.fullmatch(r"(\d\d?)(\.0+)?", text):
        return _BY_FIPS.get(int(fips[1]))
    return _BY_WORD.get(name_key(text))


def as_state(text: str) -> str:
    """The postal code, or the text itself when it names no state."""
    return postal_code(text) or text


def names_states(name: str) -> bool:
    """Whether a column's name says that it holds states.

    >>> names_states("property_state"), names_states("metro")
    (True, False)
    """
    pattern = r"(property|prop|us)?(state|st)(code|fips|fip|fp|name|id)?"
    return re.fullmatch(pattern, name_key(name)) is not None


def holds_states(name: str, texts: Collection[str]) -> bool:
    """Whether a column with these distinct texts is one of states.

    Numbers are FIPS codes only under a name that says so, and New York may be a city.

    >>> holds_states("state", ["6", "48"]), holds_states("region", ["6", "48"])
    (True, False)
    >>> holds_states("st", ["1"]), holds_states("state", ["0", "1", "2"])
    (False, False)
    """
    words = set(snake_case(name).split("_"))
    states = [text for text in texts if postal_code(text)]
    if words & _OTHER_PLACES or not states or _are_flags(name, texts):
        return False
    if names_states(name) or name_key(name) == "fips":
        return 2 * len(states) >= len(texts)
    return sum(not text[0].isdigit() for text in states) >= 0.8 * len(texts)


def _are_flags(name: str, texts: Collection[str]) -> bool:
    """Whether single digits are a flag, such as Stata's `_st`, or number a loan's states."""
    codes = {text.removesuffix(".0") for text in texts}
    if "fip" in name_key(name) or not all(re.fullmatch(r"\d", code) for code in codes):
        return False
    return not all(map(postal_code, codes)) or (name_key(name) == "st" and codes == {"1"})
