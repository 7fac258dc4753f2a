"""report.html: one page that holds its own styles and images, and has no script."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from jinja2 import Environment, PackageLoader, StrictUndefined

from hazards.reporting.renderers.panels import panels
from hazards.reporting.table import Number, placed
from pipelines.exhibits.findings import Finding
from pipelines.exhibits.listing import Exhibit


@dataclass(frozen=True)
class Section:
    heading: str
    exhibits: Sequence[Exhibit]


@dataclass(frozen=True)
class Account:
    """What a stage says of itself. `ledger` counts the loans that it leaves out, by reason."""

    stage: str
    headline: str
    notes: Sequence[str]
    warnings: Sequence[str]
    ledger: Mapping[str, int]


@dataclass(frozen=True, kw_only=True)
class Page:
    """All text is literal."""

    title: str
    notices: Sequence[str]
    findings: Sequence[Finding]
    accounts: Sequence[Account]
    sections: Sequence[Section]
    settings: str
    seed: int
    inputs: Mapping[str, str]
    versions: Mapping[str, str]


def as_html(page: Page) -> str:
    environment = Environment(
        loader=PackageLoader("pipelines.exhibits", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: b64encode(data).decode()
    environment.tests["figures"] = lambda content: isinstance(content, Number)
    template = environment.get_template("report.html.jinja")
    return template.render(page=page, panels=panels, placed=placed)
