"""The manual's examples run, and its links lead somewhere."""

import json
import re
import tomllib
from pathlib import Path

import pytest
from pydantic import ValidationError

import hazards
from pipelines.cli import app
from pipelines.study.whole import Study

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "data" / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language) and page.stem != "example"]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


@pages_with("python")
def test_python_examples_run(page, study, monkeypatch):
    examples = blocks(page, "python")
    if any("data/study" in example for example in examples):
        study.run()
    monkeypatch.chdir(study.folder)
    scope = {}
    for example in examples:
        exec(example, scope)
    assert len(scope) > 2


@pages_with("toml")
def test_study_examples_have_only_known_keys_and_valid_values(page):
    for example in blocks(page, "toml"):
        try:
            Study.model_validate(tomllib.loads(example))
        except ValidationError as error:  # an excerpt may lack keys, and the sections that it names
            faults = [e for e in error.errors() if e["type"] != "missing" and e["loc"]]
            assert [e for e in faults if e["type"] != "union_tag_not_found"] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}-{page.stem}")
def test_links_commands_and_targets_exist(page):
    text = page.read_text(encoding="utf-8")
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / link if link else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), f"{link}#{anchor}"
    commands = {command.name or command.callback.__name__ for command in app.registered_commands}
    assert set(re.findall(r"(?m)(?:^|`|bin/)hazards ([a-z][a-z-]+)", text)) <= commands
    targets = re.search(r"(?m)^\.PHONY: (.*)", (ROOT / "Makefile").read_text())[1].split()
    assert set(re.findall(r"(?m)(?:^|`)make ([a-z][a-z-]+)", text)) <= commands | set(targets)


def test_the_worked_example_prints_what_it_shows(tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "example.md"
    exec(blocks(page, "python")[0], {})
    sessions = "".join(blocks(page, "console")).split("$ ")[1:]
    for typed, *shown in (session.splitlines() for session in sessions):
        program, *arguments = typed.split()
        if "project" in arguments:
            with Path("my.toml").open("a") as study:
                study.write(blocks(page, "toml")[-1])
        printed = Path(arguments[0]).read_text() if program == "cat" else command(*arguments).out
        assert set(shown) - {"..."} <= set(printed.splitlines()), typed
    assert len(sessions) == 5


def test_the_notebook_runs_and_finds_the_examples_numbers():
    cells = json.loads((ROOT / "docs" / "example.ipynb").read_text(encoding="utf-8"))["cells"]
    scope = {}
    for cell in cells:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), scope)
    example = (ROOT / "docs" / "example.md").read_text(encoding="utf-8")
    for estimate in scope["fit"].params:
        assert f"{estimate:.3f}" in example
    for loss in scope["projection"].cases["loss_per_million"]:
        assert f"{loss:,.0f}" in example


def test_every_public_name_is_documented_and_loads():
    library = (ROOT / "docs" / "library.md").read_text(encoding="utf-8")
    for name in hazards.__all__:
        assert getattr(hazards, name).__doc__
        assert getattr(hazards, name).__name__ == name
        assert f"{name}`" in library
