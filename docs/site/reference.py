"""Writes the reference pages that are made from the code: study keys, commands and public names.

A key's meaning is the docstring beneath its field, in the class that checks it. `make docs` runs
this, and a test fails when a stored page differs from what it would write.
"""

import ast
import inspect
import json
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from typer.main import get_command

import hazards
from hazards.io.options import TableFile
from pipelines.cli import app
from pipelines.running.plan import STAGES
from pipelines.study.whole import Study

FOLDER = Path(__file__).resolve().parent.parent / "reference"
NOTICE = "<!-- Written by docs/site/reference.py. Edit the code, then run `make docs`. -->"
PLAIN_TYPES = {
    bool: "true or false",
    int: "whole number",
    float: "number",
    str: "text",
    Path: "path",
}

KEYS_OPENING = """\
A study is one TOML file. `hazards init` writes a commented one. Paths are relative to the study
file, rates and ratios are decimals, and an unknown key is an error. `NAME` is a name of your own.
In the [library](library.md), a key is the argument of the same name."""

COMMANDS_OPENING = """\
`my.toml` writes `data/my/` and `reports/my/` under the working directory, or under `--out`. A stage
reruns only when its input files, its own keys or the code have changed. Bad input exits with status
2 and one message, and the reports stay as they were.

`make` runs the same commands in an environment that it sets up: `make STUDY=my.toml` is
`hazards run my.toml`, `make check STUDY=my.toml` is `hazards check my.toml`, and `make help`
lists the targets."""

LIBRARY_OPENING = """\
These are the public names of `import hazards`; submodules may change. Each has its parameters, its
result and an example in `help(hazards.NAME)`, and on a page of the site that `make docs` builds.
[Work in Python](../library.md) shows them together."""

# The public names by topic, each topic with the packages that hold its names.
TOPICS = {
    "Read and prepare data": ("io", "market", "panel", "house_prices", "results_folder"),
    "Describe the sample": ("description", "curves"),
    "Estimate": ("estimators", "fitting"),
    "Interpret and tabulate": ("effects", "reporting"),
    "Validate": ("validation",),
    "Project losses": ("projection", "scenarios"),
    "Payment status and spreads": ("status", "spreads"),
    "Options and structural models": ("options", "structural"),
    "Simulation and errors": ("simulation", "errors"),
}


def keys_page() -> str:
    lines = [NOTICE, "", "# Study keys", "", KEYS_OPENING]
    listed_under: dict[tuple[str, ...], str] = {}
    for heading, about, section in sections(Study, "", "", ()):
        rows, repeated = [], defaultdict(list)
        for key, field in sorted(section.model_fields.items(), key=_prominence):
            if key == "estimator" or is_section(field):
                continue
            row = (f"`{key}`", _values(field.annotation), _default(field), meaning(section, key))
            if row in listed_under:
                repeated[listed_under[row]].append(row[0])
            else:
                listed_under[row] = heading
                rows.append(row)
        lines += ["", f"## `{heading}`" if heading else "## At the top of the file"]
        lines += ["", about] if about else []
        lines += ["", *_table(("Key", "Value", "Default", "Meaning"), rows)] if rows else []
        for earlier, keys in repeated.items():
            also = "It also takes" if rows else "It takes"
            lines += ["", f"{also} {', '.join(keys)}, as in [`{earlier}`](#{_anchor(earlier)})."]
    return "\n".join(lines) + "\n"


def sections(
    section: type[BaseModel], place: str, about: str, outer: tuple[type, ...]
) -> Iterator[tuple[str, str, type[BaseModel]]]:
    """A section and those within it, each with its heading and what it is for."""
    heading = f"[{place}]" if place else ""
    if tag := section.model_fields.get("estimator"):
        heading += f' estimator = "{get_args(tag.annotation)[0]}"'
        about = _first_paragraph(section.__bases__[0].__doc__)
    if section in outer:  # a fallback's own fallback
        return
    yield heading, about, section
    for key, field in section.model_fields.items():
        kinds = _sections_in(field.annotation)
        name = f"{place}.{key}".lstrip(".") + ".NAME" * (get_origin(field.annotation) is dict)
        for kind in kinds:
            own = meaning(section, key) if is_section(field) else _first_paragraph(kind.__doc__)
            for heading, *rest in sections(kind, name, own, (*outer, section)):
                if len(kinds) > 1 and "estimator" not in kind.model_fields:
                    heading += f" with {next(iter(kind.model_fields))}"
                yield heading, *rest


def _prominence(item: tuple[str, FieldInfo]) -> tuple[bool, bool]:
    """Required keys come first, and those that only say how to parse a file last."""
    key, field = item
    return not field.is_required(), key in TableFile.model_fields


def is_section(field: FieldInfo) -> bool:
    """Whether a key can hold nothing but a table of further keys."""
    return all(_sections_in(kind) for kind in _alternatives(field.annotation))


def meaning(section: type[BaseModel], key: str) -> str:
    """The docstring beneath a field, in the nearest class that has one."""
    found = (_field_docstrings(owner).get(key) for owner in section.__mro__)
    return " ".join(next(filter(None, found), "").split())


@cache
def _field_docstrings(owner: type) -> dict[str, str]:
    if owner.__module__.partition(".")[0] not in ("hazards", "pipelines"):
        return {}
    module = ast.parse(inspect.getsource(inspect.getmodule(owner)))  # type: ignore[arg-type]
    classes = (node for node in module.body if isinstance(node, ast.ClassDef))
    body = next((node.body for node in classes if node.name == owner.__name__), [])
    docstrings = {}
    for field, following in pairwise(body):
        match field, following:
            case ast.AnnAssign(target=ast.Name(id=key)), ast.Expr(ast.Constant(str(text))):
                docstrings[key] = text
    return docstrings


def _alternatives(annotation: Any) -> Iterator[Any]:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        yield from _alternatives(arguments[0])
    elif origin in (Union, UnionType):
        for argument in arguments:
            yield from _alternatives(argument)
    elif annotation is not NoneType:
        yield annotation


def _sections_in(annotation: Any) -> list[type[BaseModel]]:
    if get_origin(annotation) is None and isinstance(annotation, type):
        return [annotation] * issubclass(annotation, BaseModel)
    return [kind for argument in get_args(annotation) for kind in _sections_in(argument)]


def _values(annotation: Any) -> str:
    words = []
    for kind in _alternatives(annotation):
        origin = get_origin(kind)
        if origin is Literal:
            words += [f"`{json.dumps(value)}`" for value in get_args(kind)]
        elif origin in (tuple, list):
            words.append("list")
        elif origin is dict or _sections_in(kind):
            words.append("table")
        else:
            words.append(PLAIN_TYPES.get(kind, ""))
    if "number" in words:
        words = [word for word in words if word != "whole number"]
    return ", ".join(filter(None, dict.fromkeys(words)))


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True)
    is_empty = default is None or default in ((), [], {}, "") or isinstance(default, BaseModel)
    return "" if is_empty else f"`{json.dumps(default)}`"


def commands_page() -> str:
    commands = get_command(app).commands  # type: ignore[attr-defined]
    lines = [NOTICE, "", "# Commands", "", COMMANDS_OPENING, ""]
    rows, takers = [], defaultdict(list)
    for name, command in commands.items():
        arguments = [one for one in command.params if one.param_type_name == "argument"]
        shown = " ".join([name, *(one.metavar or one.name.upper() for one in arguments)])
        if name not in STAGES:
            rows.append((f"`hazards {shown}`", _first_paragraph(command.help)))
        for option in (one for one in command.params if one not in arguments):
            default = "" if option.default is None else f"`{option.default}`"
            row = f"`{option.opts[0]}`", default, option.help or ""
            takers[row].append("each stage" if name in STAGES else f"`{name}`")
    rows.append(("`hazards STAGE STUDY.toml`", "Run one stage, and those that it needs."))
    lines += [*_table(("Command", "Does"), rows), "", "## Stages", ""]
    lines += _table(("Stage", "Does"), [(f"`{name}`", one.purpose) for name, one in STAGES.items()])
    options = [(*row, ", ".join(dict.fromkeys(names))) for row, names in takers.items()]
    lines += ["", "## Options", "", *_table(("Option", "Default", "Meaning", "Of"), options)]
    return "\n".join(lines) + "\n"


def library_page() -> str:
    rows = defaultdict(list)
    for name in hazards.__all__:
        public = getattr(hazards, name)
        package = public.__module__.split(".")[1]
        (topic,) = (topic for topic, packages in TOPICS.items() if package in packages)
        rows[topic].append((f"`hazards.{name}`", _first_paragraph(public.__doc__)))
    lines = [NOTICE, "", "# Python library", "", LIBRARY_OPENING]
    for topic in TOPICS:
        lines += ["", f"## {topic}", "", *_table(("Name", "Gives"), rows[topic])]
    return "\n".join(lines) + "\n"


def _first_paragraph(docstring: str | None) -> str:
    return " ".join(textwrap.dedent(docstring or "").strip().split("\n\n")[0].split())


def _table(header: tuple[str, ...], rows: list[tuple[str, ...]]) -> list[str]:
    head, *body = (
        "| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |"
        for row in [header, *rows]
    )
    return [head, "|" + "---|" * len(header), *body]


def _anchor(heading: str) -> str:
    """The anchor that GitHub and the site give a heading."""
    return "".join(c for c in heading.lower() if c.isalnum() or c in " _-").replace(" ", "-")


PAGES = {"keys.md": keys_page, "commands.md": commands_page, "library.md": library_page}

if __name__ == "__main__":
    for file, page in PAGES.items():
        (FOLDER / file).write_text(page(), encoding="utf-8")
