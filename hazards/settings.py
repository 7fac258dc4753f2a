"""One plain message for what is wrong in a study file, or in arguments that are checked as one."""

import re
from calendar import monthrange
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import date
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError, WrapValidator
from pydantic_core import PydanticCustomError

from hazards.errors import InputError, suggestion

_LONGEST_SHOWN = 120  # characters of a refused value


def explain(error: ValidationError, root: type[BaseModel]) -> str:
    """The first mistake, with its key and remedy. A misspelt key goes before what it caused."""
    mistakes = sorted(error.errors(), key=lambda mistake: mistake["type"] != "extra_forbidden")
    mistake = mistakes[0]
    key, section = _follow(root, mistake["loc"])
    kind, context = mistake["type"], mistake.get("ctx", {})
    if kind == "extra_forbidden":
        known = section.model_fields
        return f"unknown key {key}. {suggestion(str(mistake['loc'][-1]), known)}"
    if kind == "refusal":
        return f"{key} {mistake['msg']}"
    if kind == "missing":
        return f"{key} is missing. Add it."
    if kind == "union_tag_not_found":
        return f'{key}.estimator is missing. Add it, as in estimator = "spe".'
    if kind == "union_tag_invalid":
        offered = context["expected_tags"].replace("'", "").split(", ")
        return f'{key}.estimator is "{context["tag"]}". {suggestion(context["tag"], offered)}'
    if kind == "value_error":
        cause = str(context["error"])
        return (f"{key}: " if key else "") + cause + ("" if cause[-1] in ".?" else ".")
    wanted = dict.fromkeys(
        other["msg"].removeprefix("Input should be ").replace("tuple", "list")
        for other in mistakes
        if _follow(root, other["loc"])[0] == key
    )
    verb = "Make it" if mistake["msg"].startswith("Input should be") else "Correct it:"
    return f"{key} is {mistake['input']!r}. {verb} {', or '.join(wanted)}."


def refusal(value: Any, remedy: str) -> PydanticCustomError:
    """For a validator to raise. `explain` words it as "KEY is VALUE. REMEDY"."""
    is_plain = value is None or isinstance(value, str | int | float | list | tuple)
    is_shown = is_plain and len(repr(value)) <= _LONGEST_SHOWN
    shown = repr(value) if is_shown else f"a {type(value).__name__}"
    return PydanticCustomError("refusal", "{words}", {"words": f"is {shown}. {remedy}"})


def last_day(as_of: object) -> str:
    """The last day of a day, a month or a quarter.

    >>> last_day("2023Q4"), last_day("2024-02"), last_day(date(2024, 2, 15))
    ('2023-12-31', '2024-02-29', '2024-02-15')
    """
    text = as_of.isoformat()[:10] if isinstance(as_of, date) else str(as_of).strip()
    form = (
        r"(?P<year>(?:19|20|21)\d\d)(?: ?Q(?P<quarter>[1-4])|-(?P<month>\d\d)(?:-(?P<day>\d\d))?)"
    )
    if found := re.fullmatch(form, text):
        year, month = int(found["year"]), int(found["month"] or 3 * int(found["quarter"]))
        with suppress(ValueError):
            return date(year, month, int(found["day"] or monthrange(year, month)[1])).isoformat()
    raise InputError(f'as_of is {as_of!r}. Give a date as in "2023-12", "2023-12-31" or "2023Q4".')


def advised(remedy: str) -> WrapValidator:
    """Marks a type whose every fault has this one remedy, in place of pydantic's words."""

    def check(value: Any, validate: Callable[[Any], Any]) -> Any:
        try:
            return validate(value)
        except ValidationError:
            raise refusal(value, remedy) from None

    return WrapValidator(check)


def _choose(value: Any, validate: Callable[[Any], Any]) -> Any:
    try:
        return validate(value)
    except ValidationError as error:
        offered = error.errors()[0]["ctx"]["expected"].replace("'", '"')
    given = f'"{value}"' if isinstance(value, str) else f"a {type(value).__name__}"
    raise PydanticCustomError("refusal", "{words}", {"words": f"is {given}. Use {offered}."})


Choice = WrapValidator(_choose)
"""Marks a `Literal` of words, so that a wrong one is answered with the list of them."""


def _follow(root: type[BaseModel], location: Sequence[Any]) -> tuple[str, type[BaseModel]]:
    """The dotted key of a location, and the section that holds its last part."""
    keys: list[str] = []
    section: type[BaseModel] = root
    here: Any = root
    for part in location:
        options = list(_alternatives(here))
        sections = [
            kind for kind in options if isinstance(kind, type) and issubclass(kind, BaseModel)
        ]
        tables = [kind for kind in options if get_origin(kind) is dict]
        tagged = [kind for kind in sections if part in _tags(kind)]
        if tagged:
            here = tagged[0]
        elif sections and (float in options or bool in options):  # the part says what was tried
            here = next((kind for kind in sections if kind.__name__ in str(part)), None)
        elif sections:
            section = sections[0]
            here = section.model_fields[part].annotation if part in section.model_fields else None
            keys.append(str(part))
        elif tables:
            here = get_args(tables[0])[1]
            keys.append(str(part))
    return ".".join(keys), section


def _alternatives(annotation: Any) -> Iterator[Any]:
    if get_origin(annotation) in (None, dict, list, tuple):
        yield annotation
    else:
        for argument in get_args(annotation):
            yield from _alternatives(argument)


def _tags(section: type[BaseModel]) -> tuple[Any, ...]:
    field = section.model_fields.get("estimator")
    return get_args(field.annotation) if field else ()
