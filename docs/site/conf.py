"""The manual as a Sphinx site. `make docs` builds it from the repository's root.

The pages are plain Markdown. What only a site needs is added here as they are read: the sidebar,
from the README's tables of pages, and a page for each public name, from its docstring.
"""

import inspect
import re
import shutil
import tomllib
from pathlib import Path
from typing import Any

import hazards

ROOT = Path(__file__).resolve().parents[2]
API = "docs/reference/api"
# What the public functions return. These are documented, but not imported by name.
RESULTS = (
    "hazards.description.tables.DescriptiveTable",
    "hazards.estimators.preset.preset.Preset",
    "hazards.house_prices.repeat_sales.HousePriceIndex",
    "hazards.projection.project.ProjectionResult",
    "hazards.reporting.table.Table",
    "hazards.results.hypotheses.ChiSquareTest",
    "hazards.results.hypotheses.GroupTest",
    "hazards.results.hypotheses.VuongTest",
    "hazards.results_folder.StudyResults",
    "hazards.simulation.portfolio.Simulation",
    "hazards.structural.perpetual.Lien",
    "hazards.structural.perpetual.PerpetualSolution",
    "hazards.structural.two_factor.Terminations",
    "hazards.validation.backtest.BacktestResult",
    "hazards.validation.rolling.RollingBacktest",
    "hazards.validation.scores.Validation",
)
WITH_INHERITED_MEMBERS = ("Fit", "PerpetualMortgage")

project = "mortgage-hazards"
release = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
root_doc = "README"
include_patterns = ["README.md", "data/README.md", "docs/**.md", "docs/**.rst"]
exclude_patterns = [".*", "build", "reports", "data/*/*", "**/__pycache__"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "sphinx-mathjax-offline"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_dmath_allow_digits = False  # dollar amounts stay text
myst_heading_anchors = 4
smartquotes = False
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = html_show_copyright = False


def write_api_pages(app: Any) -> None:
    folder = ROOT / API
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name in hazards.__all__:
        is_class = inspect.isclass(getattr(hazards, name))
        body = (
            f"autoclass:: hazards.{name}\n   :members:"
            if is_class
            else f"autofunction:: hazards.{name}"
        )
        body += "\n   :inherited-members:" * (name in WITH_INHERITED_MEMBERS)
        _write_page(folder, name, body)
    for path in RESULTS:
        _write_page(folder, path.rpartition(".")[2], f"autoclass:: {path}()\n   :members:")


def _write_page(folder: Path, name: str, directive: str) -> None:
    text = f"{name}\n{'=' * len(name)}\n\n.. {directive}\n"
    (folder / f"{name}.rst").write_text(text, encoding="utf-8")


def add_navigation(app: Any, page: str, source: list[str]) -> None:
    if page == root_doc:
        manual = source[0].partition("\n## Manual\n")[2]
        for caption, table in re.findall(r"(?m)^\| (.+?) \|.*\n((?:\|.*\n)+)", manual):
            source[0] += _toctree(_pages_listed(table), f":caption: {caption}")
    elif (ROOT / page).is_dir():  # a page that opens the folder of its name
        listed = _pages_listed(source[0])
        source[0] += _toctree([one for one in listed if f"<{Path(page).name}/" in one])
    elif page == "docs/reference/library":
        linked = re.sub(r"`hazards\.(\w+)` \|", r"[`\1`](api/\1.rst) |", source[0])
        source[0] = linked + _toctree(["api/*"], ":glob:")


def _pages_listed(text: str) -> list[str]:
    """The pages to which the first column of a table links, each as `title <page>`."""
    links = re.findall(r"(?m)^\| \[([^]]*)\]\(([^)#]+)\.md\)", text)
    return [f"{title} <{page}>" for title, page in links]


def _toctree(pages: list[str], option: str = "") -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", option, *pages, "```", ""])


def copy_front_page(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Any) -> None:
    app.connect("builder-inited", write_api_pages)
    app.connect("source-read", add_navigation)
    app.connect("build-finished", copy_front_page)
