"""report.html: one page that holds its own styles and images, and has no script."""

import os
from base64 import b64encode
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from hazards.data.groups import LTV_GROUP
from hazards.estimators.table import ESTIMATORS
from hazards.reporting.notes import fit_warnings
from hazards.reporting.renderers.html import STYLE, as_html
from pipelines.exhibits.estimates import Regression, distinct_heading, regressions
from pipelines.exhibits.files import Exhibit, read_exhibits
from pipelines.exhibits.findings import incidence_findings, state_findings, validation_findings
from pipelines.exhibits.quarter_end import arranged
from pipelines.running.inputs import Inputs
from pipelines.running.keys import versions
from pipelines.running.parts import REPORTS, Part
from pipelines.running.publishing import LEDGER_BALANCES
from pipelines.stored.fits import load_fit, saved_fit
from pipelines.stored.parquet import read_parquet
from pipelines.study.text import paths_in

_PAGE = "report.html"

# The sections between the opening and the appendix, by where their exhibits come from. Any other
# stage's exhibits follow under its own name.
_SECTIONS = {
    "describe": "Summary statistics and curves",
    "validate": "Validation",
    "backtest": "Back-tests",
    "baselines": "Baselines",
    "cells": "Hazards and incidence",
    "index": "House prices",
    "estimate": "Further estimates",
    "project": "Projections",
    "states": "Payment states, past and projected",
}
# A warning of one of these stages bears on what the coefficients mean.
_BEHIND_THE_ESTIMATES = ("loans", "market", "index", "panel", "cells", "transitions", "estimate")


@dataclass(frozen=True)
class _Account:
    """What a stage says of itself. `ledger` counts the loans that it leaves out, by reason.

    `balances` holds what those loans owe, where it is known.
    """

    stage: str
    headline: str
    notes: Sequence[str]
    warnings: Sequence[str]
    ledger: Mapping[str, int]
    balances: Mapping[str, float]


@dataclass(frozen=True)
class _Section:
    heading: str
    warnings: Sequence[tuple[str, str]]
    exhibits: Sequence[Exhibit]


def write_page(
    inputs: Inputs,
    drawings: dict[str, list[Part]],
    hashes: dict[str, str],
    notices: list[str],
    folder: Path,
) -> str:
    """Write the page, and return a line on what it holds."""
    study, main = inputs.study, regressions(inputs)[0]
    exhibits = _exhibits(inputs, drawings, main)
    everything = [exhibit for found in exhibits.values() for exhibit in found]
    accounts = _accounts(inputs)
    leading, other_warnings = _warnings(inputs, main, accounts)
    rows = ESTIMATORS[study.models[main.layout.models[0]].estimator].rows
    (table,) = exhibits.pop("main")
    plots, appendix = exhibits.pop("coefficients", []), exhibits.pop("appendix", [])
    sections = {
        source: _section(source, found, other_warnings)
        for source, found in exhibits.items()
        if found
    }

    _write(
        inputs,
        hashes,
        folder,
        run=None,
        title=study.title or "Mortgage prepayment and default",
        sample=inputs.upstream[rows].summary["headline"],
        notices=notices,
        main=_without_repeats(table, main, study.title, notices),
        leading_warnings=leading,
        plots=plots,
        findings=list(_findings(inputs, main)),
        warnings=[warning for warning in other_warnings if warning[0] not in sections],
        sections=list(sections.values()),
        accounts=accounts,
        appendix=appendix,
    )
    return _headline(everything)


def write_quarter_end_page(
    inputs: Inputs, models: list[Part], hashes: dict[str, str], notices: list[str], folder: Path
) -> dict[str, str]:
    """Write the page of a run that fits nothing. Return a line on it, and its losses as text."""
    run, accounts = arranged(inputs, models), _accounts(inputs)
    exhibits = {stage: read_exhibits(output) for stage, output in inputs.upstream.items()}
    further = exhibits | {"project": run.others}
    warnings = [(one.stage, warning) for one in accounts[::-1] for warning in one.warnings]
    _write(
        inputs,
        hashes,
        folder,
        run=run,
        title=inputs.study.title or "Expected credit losses",
        notices=notices,
        leading_warnings=[*warnings, *run.warnings],
        findings=[],
        warnings=[],
        sections=[_section(stage, found, []) for stage, found in further.items() if found],
        accounts=accounts,
        appendix=[],
    )
    everything = [
        one for found in (*exhibits.values(), *map(read_exhibits, models)) for one in found
    ]
    losses = "\n".join(one.table.to_text() for one in run.losses if one.table)
    return {"headline": _headline(everything), "losses": losses}


def _write(inputs: Inputs, hashes: dict[str, str], folder: Path, **content: Any) -> None:
    study = inputs.study
    page = _template().render(
        **content,
        has_merges=bool(study.merge),
        settings=study.as_text,
        seed=study.seed,
        inputs=hashes,
        versions=versions(),
    )
    (folder / REPORTS).mkdir()
    (folder / REPORTS / _PAGE).write_text(page, encoding="utf-8", newline="\n")


def _headline(everything: Sequence[Exhibit]) -> str:
    tables = sum(exhibit.table is not None for exhibit in everything)
    return f"{_PAGE}, with {tables} tables and {len(everything) - tables} figures"


def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("pipelines.exhibits", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: b64encode(data).decode()
    environment.globals.update(as_html=as_html, table_style=STYLE)
    return environment.get_template("report.html.jinja")


def _exhibits(
    inputs: Inputs, drawings: dict[str, list[Part]], main: Regression
) -> dict[str, list[Exhibit]]:
    """Every table and figure, by its place on the page."""
    found: dict[str, list[Exhibit]] = defaultdict(list, {source: [] for source in _SECTIONS})
    for source, parts in drawings.items():
        found[source] += [exhibit for part in parts for exhibit in read_exhibits(part)]
    for stage, output in inputs.upstream.items():
        for exhibit in read_exhibits(output):
            found[_place(exhibit, main) if stage == "tables" else stage].append(exhibit)
    return found


def _section(source: str, exhibits: list[Exhibit], warnings: list[tuple[str, str]]) -> _Section:
    """A stage's exhibits under its own warnings."""
    if source == "validate":  # the table of all models' scores leads
        exhibits = sorted(exhibits, key=lambda exhibit: exhibit.table is None)
    own = [(stage, warning) for stage, warning in warnings if stage == source]
    return _Section(_SECTIONS.get(source, source.capitalize()), own, exhibits)


def _place(exhibit: Exhibit, main: Regression) -> str:
    """Where an exhibit of the tables stage belongs."""
    if exhibit.table is None:
        return "estimate" if exhibit.stem.startswith("figures/effect_") else "cells"
    if exhibit.stem == f"tables/{main.name}":
        return "main"
    return "appendix" if exhibit.table.number.startswith("A") else "estimate"


def _without_repeats(
    exhibit: Exhibit, main: Regression, title: str | None, notices: list[str]
) -> Exhibit:
    """The main table less the title and notes that the page shows more boldly beside it."""
    assert exhibit.table is not None
    warnings = (warning for _, fit in main.fits() for warning in fit_warnings(fit))
    repeated = (*notices, *main.biases, *warnings)
    notes = tuple(note for note in exhibit.table.notes if not note.endswith(repeated))
    caption = "Estimates" if exhibit.title == title else exhibit.title
    return replace(exhibit, table=replace(exhibit.table, title=caption, notes=notes))


def _accounts(inputs: Inputs) -> list[_Account]:
    """Each stage's account, without the folders of the analyst's machine."""
    parents = {path.parent for path in paths_in(dict(inputs.settings)) if path.is_absolute()}
    folders = sorted((f"{parent}{os.sep}" for parent in parents if parent.name), reverse=True)

    def without_folders(text: str) -> str:
        for name in folders:
            text = text.replace(name, "")
        return text

    return [
        _Account(
            stage,
            output.summary["headline"],
            [without_folders(note) for note in output.notes],
            [without_folders(warning) for warning in output.warnings],
            {without_folders(reason): loans for reason, loans in output.ledger.items()},
            output.summary.get(LEDGER_BALANCES, {}),
        )
        for stage, output in inputs.upstream.items()
    ]


def _warnings(
    inputs: Inputs, main: Regression, accounts: list[_Account]
) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """The warnings that bear on the main table, and the others, each after its source."""
    headings = defaultdict(list)
    for heading, fit in main.fits():
        for warning in fit_warnings(fit):
            headings[warning].append(heading)
    leading = [(", ".join(names), warning) for warning, names in headings.items()]

    # The estimate stage repeats the fits' own warnings, for the models of all tables together.
    fits = [load_fit(saved_fit(inputs.upstream["estimate"], name)) for name in inputs.study.models]
    of_fits = [warning for fit in fits for warning in fit.warnings]
    others = []
    for account in accounts:
        for warning in account.warnings:
            repeats = any(text in warning for text in of_fits)
            if account.stage in _BEHIND_THE_ESTIMATES and not repeats:
                leading.append((account.stage, warning))
            else:
                others.append((account.stage, warning))
    return leading, others


def _findings(inputs: Inputs, main: Regression) -> Iterator[str]:
    upstream = inputs.upstream
    if "cells" in upstream:
        incidence = read_parquet(upstream["cells"].file("incidence_by_ltv.parquet"))
        hazards = read_parquet(upstream["cells"].file("hazards_by_ltv.parquet"))
        yield from incidence_findings(
            incidence, hazards, LTV_GROUP, upstream["cells"].summary["period"]
        )
    challengers = [name for name, m in inputs.study.models.items() if m.estimator == "boosted"]
    for model in dict.fromkeys([*main.layout.models, *challengers]):
        scores = f"scores/{model}.parquet"
        if "validate" in upstream and scores in upstream["validate"].files:
            heading = distinct_heading(inputs.study, model)
            yield from validation_findings(heading, read_parquet(upstream["validate"].file(scores)))
            if inputs.study.models[model].estimator == "multistate":
                by_state = upstream["validate"].file(f"by_state/{model}.parquet")
                yield from state_findings(heading, read_parquet(by_state))
    for output in upstream.values():
        yield from output.summary.get("findings", ())
