"""The project stage's results, and the earlier stages' outputs as the book that it projects."""

import json
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.parquet as pq

from hazards.covariates.payment_states import HISTORY
from hazards.covariates.registry import PRICES, RATE
from hazards.data.groups import groupings
from hazards.data.partitions import PartitionedPanel
from hazards.errors import InputError
from hazards.formulas.variables import Variables
from hazards.io.loans.selection import LINE
from hazards.io.scenarios import read_supervisory
from hazards.options.lattice import TianLattice
from hazards.projection import frozen
from hazards.projection.book import Book, on_tape, tape_quarter, with_fixed_variables
from hazards.projection.national import NationalMarket
from hazards.projection.options import ACTIVE_ONLY
from hazards.projection.results.projected import CHECKS, Computed, Disclosures
from hazards.projection.saved_run import BASIS_FILE, Basis
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.running.parts import Part
from pipelines.stored.history import PAYMENT_HISTORIES, Standing
from pipelines.stored.loans import data_end, loan_files
from pipelines.stored.market import load_market
from pipelines.stored.panel import PanelSummary, stored_panel
from pipelines.stored.parquet import read_parquet, write_parquet
from pipelines.study.projections import Projection

BOOK_STAGES = ("loans", "market", "index", "panel")
TAPE_KEYS = ("groups", "variables", "lattice")
"""The keys that reach a tape's projection directly, since it has no panel."""
_UNIQUE_TEXT = ("loan_id", HISTORY)  # a book's other text is read as categories, as for its panel
_FRAMES = ("cases", "quarters", "groups", "steps", "percentiles", "schedules", "change", *CHECKS)


def stored_book(inputs: Inputs, standing: Standing | None = None) -> Book:
    """What the `BOOK_STAGES` stored, to be read partition by partition on the run's workers."""
    standing = standing or Standing()
    loans, market, index, panel = (inputs.upstream[stage] for stage in BOOK_STAGES)
    end, stored = data_end(loans), PanelSummary.of(panel)
    derived = stored.derived.without(stored.dated)
    hidden = {*stored.dated, *stored.derived.inputs} - derived.inputs.keys()
    series = {RATE: market.summary["rate"], **market.summary["series"]}
    book = Book(
        partitions=[
            partial(
                _read_loans,
                file,
                standing.files.get(file.name),
                panel.find(f"{PAYMENT_HISTORIES}/{file.name}"),
                categories_except=_UNIQUE_TEXT,
            )
            for file in loan_files(loans)
        ],
        market=load_market(market, index).followed_to(end),
        end=end,
        groups=derived.groups,
        lags={f"{name}_lag{k}": (name, k) for name in series for k in series[name]["lags"]},
        panel=partial(_panel_without, hidden, inputs),
        run=inputs.map,
        dropped=[partial(_read_loans, file, None, None) for file in standing.dropped],
        censored_at=standing.censor_at,
        variables=derived.expressions,
        default=standing.default,
    )
    return with_fixed_variables(book)


def book_for(
    inputs: Inputs, standing: Standing, spec: Projection, model: frozen.SavedModel | None
) -> tuple[Book, Disclosures]:
    """The study's book or tape, suited to any saved `model`, and what there is to say of that."""
    if standing.as_of:
        book, disclosures = _stored_tape(inputs, standing, standing.as_of, spec, model)
    else:
        book, disclosures = stored_book(inputs, standing), Disclosures()
    frozen.disclose_tape(book, disclosures)
    if model:
        is_active, has_lattice = spec.loans == "active", inputs.study.lattice is not None
        book = frozen.suited_to(
            model, book, disclosures, is_active=is_active, has_lattice=has_lattice
        )
    return book, disclosures


def _stored_tape(
    inputs: Inputs,
    standing: Standing,
    as_of: str,
    spec: Projection,
    model: frozen.SavedModel | None,
) -> tuple[Book, Disclosures]:
    study, end, files = inputs.study, tape_quarter(as_of), loan_files(inputs.upstream["loans"])
    sections = {RATE: study.market.rate, **study.market.series}
    lags = {name: section.lags for name, section in sections.items() if section}
    columns, scenarios = pq.read_schema(files[0]).names, spec.scenarios
    given = [*lags, *[PRICES] * bool(study.market.house_prices), *columns]
    tables = None
    if scenarios and scenarios.history:
        tables = read_supervisory(scenarios, scenarios.history)
    national = NationalMarket.of(tables, end, given, model)
    market = load_market(inputs.upstream["market"], inputs.upstream.get("index"), national)
    if study.lattice:
        market = replace(market, lattice=TianLattice(**study.lattice.model_dump()))
    derived = Variables.of(study.variables, groupings(study.groups))
    if taken := derived.expressions.keys() & set(columns):
        raise InputError(f"variables.{min(taken)}: the loans have such a column. Rename one.")
    book = Book(
        partitions=[partial(_read_loans, file, None, None) for file in files],
        market=market.followed_to(end),
        end=end,
        groups=derived.groups,
        lags={
            f"{name}_lag{k}": (name, k)
            for name, own in {**lags, **national.lags}.items()
            for k in own
        },
        panel=_no_panel,
        run=inputs.map,
        dropped=[partial(_read_loans, file, None, None) for file in standing.dropped],
        variables=derived.expressions,
    )
    return with_fixed_variables(on_tape(book, as_of)), national.disclosures


def _no_panel() -> PartitionedPanel:
    raise InputError(ACTIVE_ONLY)


def _panel_without(hidden: Collection[str], inputs: Inputs) -> PartitionedPanel:
    """The stored panel, less the columns that no path can give."""
    panel = stored_panel(inputs)
    return replace(panel, columns=tuple(name for name in panel.columns if name not in hidden))


def _read_loans(
    file: StoredFile,
    standing: StoredFile | None,
    histories: StoredFile | None,
    columns: Collection[str] | None = None,
    categories_except: Collection[str] | None = None,
) -> pd.DataFrame:
    wanted = None if columns is None else sorted(columns)
    loans = read_parquet(file, wanted, categories_except=categories_except)
    if histories and (columns is None or HISTORY in columns):
        loans[HISTORY] = read_parquet(histories)[HISTORY]
    if standing and columns is None:
        loans = loans.join(read_parquet(standing).set_index("loan_id"), on="loan_id")
    if LINE in loans:
        del loans[LINE]  # unlike `drop`, this copies no other column
    return loans


def store_projection(computed: Computed, folder: Path, name: str) -> dict[str, Any]:
    """Write a projection's frames, and return its part's summary."""
    for kind in _FRAMES:
        if len(frame := getattr(computed, kind)):
            write_parquet(frame, folder / kind / f"{name}.parquet")
    if computed.basis:
        computed.basis.write(folder, name)
    return {"cases": len(computed.cases), "end": computed.end, **vars(computed.disclosures)}


def load_projection(part: Part, name: str) -> Computed:
    files = {kind: part.find(f"{kind}/{name}.parquet") for kind in _FRAMES}
    frames = {kind: read_parquet(file) if file else pd.DataFrame() for kind, file in files.items()}
    saved = part.find(BASIS_FILE.format(name))
    basis = Basis.model_validate(json.loads(saved.path.read_bytes())) if saved else None
    disclosures, end = load_disclosures(part), part.summary["end"]
    return Computed(**frames, disclosures=disclosures, end=end, basis=basis)


def load_disclosures(part: Part) -> Disclosures:
    summary = part.summary
    left_out, balances = Counter(summary["left_out"]), summary.get("balances", {})
    return Disclosures(
        summary["assumed"], left_out, summary["warnings"], balances, summary.get("under", {})
    )
