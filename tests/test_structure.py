"""The rules of the layout, read from the source's imports. Those inside functions count too."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import hazards
from hazards.estimators.table import ESTIMATORS
from pipelines.running.plan import STAGES

ROOT = Path(hazards.__file__).parent.parent
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for package in ("hazards", "pipelines")
    for path in (ROOT / package).rglob("*.py")
    if path.stem != "__init__"
}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


IMPORTS = {module: set(imported_by(path)) & FILES.keys() for module, path in FILES.items()}


def importers_of(package):
    return sorted(
        module
        for module, imports in IMPORTS.items()
        if any(name.startswith(f"{package}.") for name in imports)
    )


def test_there_is_no_import_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(FILES)


def test_the_library_never_imports_the_pipeline():
    assert [module for module in importers_of("pipelines") if module.startswith("hazards")] == []


def test_each_stage_is_one_module_that_nothing_imports():
    stages = {module for module in FILES if module.startswith("pipelines.stages.")}
    assert stages == {f"pipelines.stages.{name}" for name in STAGES}
    assert importers_of("pipelines.stages") == []


def test_every_estimator_in_the_table_is_public():
    for estimator in ESTIMATORS.values():
        assert getattr(hazards, estimator.function).__module__ == f"hazards.{estimator.module}"
