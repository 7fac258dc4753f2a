"""The manual's examples print what they show, its links hold, and its reference is the code's."""

import inspect
import json
import re
import runpy
import tomllib
from pathlib import Path

import pytest
from pydantic import ValidationError

import hazards
from pipelines.cli import app
from pipelines.study.whole import Study
from tests import manual

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "data" / "README.md", *sorted(DOCS.rglob("*.md"))]
REFERENCE = runpy.run_path(str(DOCS / "site" / "reference.py"))


def blocks(page, *languages):
    return [text for language, text in manual.blocks(page) if language in languages]


def anchors(page):
    prose = manual.BLOCK.sub("", page.read_text(encoding="utf-8"))
    headings = re.findall(r"(?m)^#+ (.*)", prose)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def pages_with(*languages):
    pages = [page for page in PAGES if not languages or blocks(page, *languages)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


@pytest.fixture(scope="session")
def readers_folder(tmp_path_factory, worker_id):
    """One for all of pytest's workers, so that a page which others continue is followed once."""
    base = tmp_path_factory.getbasetemp()
    return (base if worker_id == "master" else base.parent) / "manual"


@pages_with("python", "pycon", "console")
def test_a_page_prints_what_it_shows(page, readers_folder):
    assert manual.follow(page, readers_folder).is_dir()


def test_a_wrong_or_misplaced_line_of_output_is_found():
    printed = "panel     12 rows (0.4 s)\nPOPTION  3.939\nPNEQ  -1.935"
    assert manual.first_absent(["panel     12 rows", "...", "PNEQ ..."], printed) is None
    assert manual.first_absent(["POPTION  3.94"], printed) == "POPTION  3.94"
    assert manual.first_absent(["PNEQ  -1.935", "POPTION  3.939"], printed) == "POPTION  3.939"


@pages_with("toml")
def test_study_examples_have_only_known_keys_and_valid_values(page):
    for example in blocks(page, "toml"):
        try:
            Study.model_validate(tomllib.loads(example))
        except ValidationError as error:  # an excerpt may lack keys, and the sections that it names
            faults = [e for e in error.errors() if e["type"] != "missing" and e["loc"]]
            assert [e for e in faults if e["type"] != "union_tag_not_found"] == []


@pages_with()
def test_links_commands_and_targets_exist(page):
    text = page.read_text(encoding="utf-8")
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", manual.BLOCK.sub("", text)):
        target = page.parent / link if link else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), f"{link}#{anchor}"
    commands = {command.name or command.callback.__name__ for command in app.registered_commands}
    assert set(re.findall(r"(?m)(?:^|`|bin/)hazards ([a-z][a-z-]+)", text)) <= commands
    targets = re.search(r"(?m)^\.PHONY: (.*)", (ROOT / "Makefile").read_text())[1].split()
    assert set(re.findall(r"(?m)(?:^|`)make ([a-z][a-z-]+)", text)) <= commands | set(targets)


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


@pytest.mark.parametrize("file", REFERENCE["PAGES"])
def test_the_stored_reference_is_what_the_code_gives(file):
    stored = (DOCS / "reference" / file).read_text(encoding="utf-8")
    assert stored == REFERENCE["PAGES"][file](), "Run `make docs`."


def test_every_study_key_has_a_meaning():
    unexplained = [
        f"{heading} {key}"
        for heading, _, section in REFERENCE["sections"](Study, "", "", ())
        for key in section.model_fields
        if key != "estimator" and not REFERENCE["meaning"](section, key)
    ]
    assert unexplained == []


@pytest.mark.parametrize("name", hazards.__all__)
def test_a_public_name_documents_its_parameters_its_result_and_an_example(name):
    """pytest runs the example, as it does every docstring's."""
    public = getattr(hazards, name)
    assert public.__name__ == name
    _, *parts = re.split(r"(?m)^([A-Z][\w ]+)\n-{3,}\n", inspect.getdoc(public))
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    assert ">>> " in sections.get("Examples", "")
    if name == "InputError":
        return
    if inspect.isfunction(public):
        assert "Returns" in sections
    described = sections.get("Parameters") or sections["Attributes"]
    listed = ", ".join(re.findall(r"(?m)^(\S.*?) : ", described)).replace("*", "").split(", ")
    if "Parameters" in sections:
        assert sorted(listed) == sorted(inspect.signature(public).parameters)
    else:  # a result, which users do not construct
        assert set(listed) <= {*dir(public), *inspect.signature(public).parameters}
