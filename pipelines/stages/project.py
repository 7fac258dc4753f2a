"""The project stage: each projection is computed and kept apart from the others."""

from pathlib import Path
from typing import Any

from hazards.errors import naming
from hazards.io.text import counted
from hazards.projection import frozen
from hazards.projection.first_lien import first_lien_book
from hazards.projection.live_loans import with_horizon
from hazards.projection.options import FEDERAL_RESERVE
from hazards.projection.run import project_run
from hazards.projection.saved_run import LOANS_FILE, STATES_FILE, read_run
from pipelines.exhibits.projections import write_reports
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.running.parts import REPORTS
from pipelines.running.publishing import LEDGER_BALANCES
from pipelines.stored.fits import load_fit, saved_fit
from pipelines.stored.history import Standing, store_standing
from pipelines.stored.market import delays_of, read_scenarios
from pipelines.stored.panel import PanelSummary, check_not_dated
from pipelines.stored.parquet import appending_parquet
from pipelines.stored.projections import (
    BOOK_STAGES,
    TAPE_KEYS,
    book_for,
    load_disclosures,
    store_projection,
)
from pipelines.study.projection_checks import check_projection
from pipelines.study.projections import Projection


def build(build: Build) -> dict[str, Any]:
    specs, is_tape = build.study.projections, build.study.is_tape
    columns = None if is_tape else PanelSummary.of(build.upstream["panel"]).columns
    for name, spec in specs.items():
        with naming(f"projections.{name}"):
            check_projection(build.study, name, columns)
            if model := build.study.hazard_models.get(spec.model):
                check_not_dated(model, build.upstream["panel"])
    keys = ["seed", "weighting", "market.rate", "market.house_prices", "market.series"]
    keys += TAPE_KEYS if is_tape else ["lattice"] * bool(build.study.saved_models)
    inputs = build.inputs.only(keys=keys, stages=BOOK_STAGES)
    parts, balances, standing = {}, {}, store_standing(build)
    for name, spec in specs.items():
        fitted = spec.model in build.study.model_labels
        saved = saved_fit(build.upstream["estimate"], spec.model) if fitted else None
        with naming(f"projections.{name}"):
            parts[name] = build.make(
                f"projection-{name}",
                _project,
                inputs,
                standing,
                name,
                spec.without_wording(),
                saved,
                build.study.saved_models.get(name),
            )
        disclosures = load_disclosures(parts[name])
        build.ledger.update(
            {f"projection {name}: {why}": n for why, n in disclosures.left_out.items()}
        )
        balances.update(
            {f"projection {name}: {why}": owed for why, owed in disclosures.balances.items()}
        )
        build.warnings += [f"Projection {name}: {warning}" for warning in disclosures.warnings]
    write_reports(build, parts)
    cases = sum(part.summary["cases"] for part in parts.values())
    headline = f"{counted(cases, 'case')} in {counted(len(specs), 'projection')}"
    return {"headline": headline, "projections": list(specs), LEDGER_BALANCES: balances}


def _project(
    inputs: Inputs,
    standing: Standing,
    name: str,
    spec: Projection,
    saved: StoredFile | None,
    model_file: Path | None,
    folder: Path,
) -> dict[str, Any]:
    study, model = inputs.study, frozen.load_model(model_file) if model_file else None
    book, noted = book_for(inputs, standing, spec, model)
    fit, weights = load_fit(saved) if saved else None, study.weighting.for_model(spec.model)
    if model:
        fit, weights = model.fit, frozen.weights_for(model.fit, book, noted) or weights
    previous = read_run(spec.previous, name) if spec.previous else None
    asked_quarters, spec = spec.quarters, with_horizon(spec, book)
    if spec.model == FEDERAL_RESERVE:
        book, stated = first_lien_book(book, spec, delays_of(study))
    else:
        stated = read_scenarios(spec.scenarios, spec.horizon, study, book.market, book.end)
    with (
        appending_parquet(folder / REPORTS / LOANS_FILE.format(name)) as append,
        appending_parquet(folder / REPORTS / STATES_FILE.format(name)) as append_states,
    ):
        computed = project_run(
            fit,
            book,
            spec,
            stated_paths=stated.paths,
            weights=weights,
            seed=study.seed,
            take_loans=append,
            take_states=append_states,
            quarters=asked_quarters,
            previous=previous,
            delays=delays_of(study),
        )
    computed.disclosures.assumed |= stated.assumed
    computed.disclosures.warnings[:0] = [
        *study.weighting.warnings_for(spec.model),
        *stated.warnings,
    ]
    frozen.put_first(noted, computed.disclosures)
    return store_projection(computed, folder, name)
