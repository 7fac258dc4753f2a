"""All that a program can name: the library, the commands, the make targets and the study's keys."""

import dataclasses
import inspect
import re
from pathlib import Path

import pandas as pd
import typer

import hazards
from pipelines.cli import app
from pipelines.study.whole import Study


def describe():
    return {
        "library": dict(library()),
        "commands": commands(),
        "targets": targets(),
        "keys": dict(study_keys()),
    }


def reports(folder):
    """Each report's name, with its columns if it is a CSV file of data."""
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    return {
        path.relative_to(folder).as_posix(): list(pd.read_csv(path))
        if path.parent == folder and path.suffix == ".csv"
        else []
        for path in files
    }


def library():
    """Each public callable with its parameters, and each public attribute with None."""
    for name in hazards.__all__:
        public = getattr(hazards, name)
        if inspect.isfunction(public):
            yield name, parameters(public)
        elif not issubclass(public, Exception):
            yield name, parameters(public)
            yield from members(public)
    yield from members(type(hazards.simulate(10)))


def members(kind):
    fields = [field.name for field in dataclasses.fields(kind)]
    for name in sorted({*dir(kind), *fields}):
        if not name.startswith("_"):
            member = getattr(kind, name, None)
            takes = parameters(member) if inspect.isroutine(member) and callable(member) else None
            yield f"{kind.__name__}.{name}", takes


def parameters(function):
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def commands():
    group = typer.main.get_command(app)
    return {
        name: sorted(option for one in command.params for option in one.opts)
        for name, command in group.commands.items()
    }


def targets():
    text = (Path(hazards.__file__).parent.parent / "Makefile").read_text()
    words = " ".join(re.findall(r"(?m)^(?:\.PHONY:|STAGES :=) (.*)", text)).split()
    return sorted(word for word in words if "$" not in word)


def study_keys():
    """Each dotted key with its default, and each word that a key may take. * is any name."""
    schema = Study.model_json_schema()

    def walk(node, place, seen):
        if "$ref" in node and node["$ref"] not in seen:
            section = schema["$defs"][node["$ref"].rpartition("/")[2]]
            kind = section.get("properties", {}).get("estimator", {}).get("const")
            yield from walk(section, f"{place}({kind})" if kind else place, {*seen, node["$ref"]})
        for option in [*node.get("anyOf", []), *node.get("oneOf", [])]:
            yield from walk(option, place, seen)
        if isinstance(node.get("additionalProperties"), dict):
            yield from walk(node["additionalProperties"], f"{place}.*", seen)
        for word in [*node.get("enum", []), *([node["const"]] if "const" in node else [])]:
            yield f"{place}={word}", None
        for key, inner in node.get("properties", {}).items():
            default = inner.get("default")
            yield f"{place}.{key}", None if isinstance(default, dict) else default
            yield from walk(inner, f"{place}.{key}", seen)

    return walk(schema, "", set())
