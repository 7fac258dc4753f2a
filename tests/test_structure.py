"""The rules of the layout, read from the source's imports. Those inside functions count too."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import hazards
from hazards.estimators.table import ESTIMATORS
from pipelines.running.plan import STAGES

LAYERS = {  # lowest first
    "hazards": (
        *("errors", "settings", "compute", "data", "options", "house_prices", "market"),
        *("structural", "covariates", "formulas", "panel", "results", "reporting", "fitting"),
        *("curves", "estimators", "description", "effects", "scenarios", "published", "status"),
        *("spreads", "io", "projection", "validation", "simulation", "results_folder"),
    ),
    "pipelines": (
        "study",
        "running",
        "stored",
        "exhibits",
        "stages",
        "commands",
        "cli",
        "__main__",
    ),
}
ORDER = [f"{top}.{package}" for top, packages in LAYERS.items() for package in packages]

ROOT = Path(hazards.__file__).parent.parent
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for package in ("hazards", "pipelines")
    for path in (ROOT / package).rglob("*.py")
    if path.stem != "__init__" or path.parent.parent != ROOT
}
SOURCES = {module: ast.parse(path.read_text(encoding="utf-8")) for module, path in FILES.items()}
PUBLIC = {f"hazards.{name}": f"hazards.{module}" for name, module in hazards._MODULES.items()}


def imported_by(source):
    for node in ast.walk(source):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


IMPORTS = {module: set(imported_by(tree)) & FILES.keys() for module, tree in SOURCES.items()}


def importers_of(package):
    return sorted(
        module
        for module, imports in IMPORTS.items()
        if any(name.startswith(f"{package}.") for name in imports)
    )


def test_there_is_no_import_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(FILES)


def package_of(module):
    return ".".join(module.split(".")[:2])


def upward_imports(module, source):
    """What the source imports from later layers. A public name counts as its own module."""
    own = package_of(module)
    later = ORDER[ORDER.index(own) + 1 :] if own in ORDER else []
    names = {PUBLIC.get(name, name) for name in imported_by(source)}
    return {(own, package_of(name)) for name in names if package_of(name) in later}


def test_every_package_has_a_layer():
    assert set(map(package_of, FILES)) - set(ORDER) == set()


def test_a_package_imports_only_the_layers_below_it():
    breaches = [
        (module, imported)
        for module, source in SOURCES.items()
        for _, imported in upward_imports(module, source)
    ]
    assert breaches == []


def test_the_library_never_imports_the_pipeline():
    assert [module for module in importers_of("pipelines") if module.startswith("hazards")] == []


@pytest.mark.parametrize(
    "text",
    [
        "import hazards.simulation.market",
        "from hazards import simulation",
        "from hazards import simulate",
        "def later():\n    from hazards.simulation import Simulation",
        "if TYPE_CHECKING:\n    from hazards.simulation.portfolio import Simulation",
    ],
)
def test_an_upward_import_is_seen_however_it_is_written(text):
    source = ast.parse(text)
    assert upward_imports("hazards.data.rows", source) == {("hazards.data", "hazards.simulation")}
    assert upward_imports("pipelines.cli", source) == set()


def test_each_stage_is_one_module_that_nothing_imports():
    stages = {module for module in FILES if module.startswith("pipelines.stages.")}
    assert stages == {f"pipelines.stages.{name}" for name in (*STAGES, "__init__")}
    assert importers_of("pipelines.stages") == []


def test_every_estimator_in_the_table_is_public():
    for estimator in ESTIMATORS.values():
        assert getattr(hazards, estimator.function).__module__ == f"hazards.{estimator.module}"
