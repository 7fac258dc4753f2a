"""A study's settings as TOML that names no folder of the machine."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from hazards.reporting.maths import MathLabel


def settings_text(study: BaseModel) -> str:
    """The keys that the study sets, each path cut to its last name."""
    return "\n".join(_section(_entries(study), ())).strip()


def paths_in(value: Any) -> Iterator[Path]:
    """Every path in a study, or in a piece of one."""
    if isinstance(value, Path):
        yield value
    elif isinstance(value, BaseModel | dict):
        yield from paths_in(list(_entries(value).values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from paths_in(item)


def _entries(value: BaseModel | dict[str, Any]) -> dict[str, Any]:
    if isinstance(value, dict):
        return value
    fields = type(value).model_fields
    return {
        fields[key].alias or key: item
        for key, item in value
        if key in value.model_fields_set and item is not None
    }


def _section(entries: dict[str, Any], place: tuple[str, ...]) -> Iterator[str]:
    inner = {key: item for key, item in entries.items() if isinstance(item, BaseModel | dict)}
    if place and (len(inner) < len(entries) or not entries):
        yield f"\n[{'.'.join(map(_key, place))}]"
    yield from (
        f"{_key(key)} = {_value(item)}" for key, item in entries.items() if key not in inner
    )
    for key, item in inner.items():
        yield from _section(_entries(item), (*place, key))


def _key(key: object) -> str:
    return str(key) if re.fullmatch(r"[\w-]+", str(key), re.ASCII) else _value(str(key))


def _value(value: Any) -> str:
    if isinstance(value, Path):
        return _value(value.name)
    if isinstance(value, MathLabel):
        return _value(value.stated)
    if isinstance(value, BaseModel | dict):
        pairs = (f"{_key(key)} = {_value(item)}" for key, item in _entries(value).items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(value, ensure_ascii=False, default=str)
