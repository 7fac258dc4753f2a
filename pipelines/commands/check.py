"""A quick look at a study's inputs: the first stages, on a sample, in a temporary folder."""

from pathlib import Path
from tempfile import TemporaryDirectory

from hazards.compute.workers import Workers
from hazards.covariates.payment_states import COLUMNS as STATE_COLUMNS
from hazards.data.groups import groupings
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, naming
from hazards.formulas.variables import Variables
from hazards.io.agency.recognising import describe_agency
from hazards.io.files import find_files
from hazards.io.loans.history import open_history
from hazards.io.loans.survey import SampledLoans
from hazards.io.options import FirstRows, History, Loans, ScenarioFile
from hazards.io.scenarios import read_dated, read_numbered
from hazards.io.truth import read_truth
from hazards.market.whole import Market
from hazards.projection import frozen
from hazards.projection.cases import unit_warnings
from hazards.projection.first_lien import first_lien_paths, first_lien_scenarios
from hazards.projection.options import FEDERAL_RESERVE, LIFETIME, MOST_QUARTERS, SeverityBands
from hazards.projection.severity import defaulted_loans
from hazards.scenarios.stated import StatedPaths
from hazards.validation.backtest import check_start
from pipelines.commands.check_models import ModelCheck
from pipelines.running.console import Console
from pipelines.running.files import InputHashes, hash_json
from pipelines.running.inputs import Inputs, settings_of
from pipelines.running.plan import STAGES, check_extras, default_targets, stages_for
from pipelines.running.publishing import LEDGER_BALANCES
from pipelines.running.runner import Run
from pipelines.running.store import Output, Store
from pipelines.stored.history import Standing
from pipelines.stored.loans import LoansSummary, data_end, is_sampled, loan_files
from pipelines.stored.market import delays_of, load_market
from pipelines.stored.merges import loans_left_out
from pipelines.stored.panel import PanelSummary, check_not_dated
from pipelines.stored.parquet import read_parquet
from pipelines.stored.projections import book_for
from pipelines.study.projection_checks import check_models_ahead, check_projection
from pipelines.study.projections import Projection
from pipelines.study.whole import Study, load_study

LARGEST_AGENCY_FILES = 30_000_000
"""Bytes. An agency's loans are known only once all their monthly records have been read."""

_INPUT_STAGES = ("loans", "market", "index", "panel", "transitions")


class _PathsForHashes(InputHashes):
    """Nothing is kept for another run, so a large file need not be read for its hash."""

    def __call__(self, path: Path) -> str:
        return hash_json(str(path))


def check_study(study_file: Path, workers: Workers, console: Console) -> None:
    """Say how each file is read and how well the series serve the loans, or raise InputError."""
    study = load_study(study_file)
    stages = [name for name in stages_for(study, default_targets(study)) if name in _INPUT_STAGES]
    check_extras(study, ["estimate"])
    Variables.of(study.variables, groupings(study.groups))
    check_models_ahead(study)
    warnings: list[str] = []
    if study.panel:
        files = find_files(study.panel.path, "panel.path")
        study = study.model_copy(update={"panel": FirstRows.of(study.panel, len(files))})
    elif study.is_tape:  # it is read whole, for its totals
        pass
    elif study.loans and study.loans.format == "table":
        files = find_files(study.loans.path, "loans.path")
        study = study.model_copy(update={"loans": SampledLoans.of(study.loans, len(files))})
    elif study.loans:
        layouts = describe_agency(study.loans)
        size = sum(file.stat().st_size for file in find_files(study.loans.path, "loans.path"))
        if size > LARGEST_AGENCY_FILES:  # the loans stage, which would name them, does not run
            console.say("\n".join(layouts))
            warnings = _check_first_loans(study.loans, size, console)
            stages = [name for name in stages if name in ("market", "index")]
    outputs: dict[str, Output] = {}
    with TemporaryDirectory(prefix="hazards-check-") as scratch:
        run = Run(study, Store(Path(scratch), Path(scratch)), workers, console)
        run.hash_input = _PathsForHashes(Path(scratch) / "no hashes")
        for name in stages:
            if name == "transitions":
                assert study.loans is not None
                if not _can_read_history(study.loans, outputs["loans"]):
                    console.say("transitions: only the headings of loans.history are checked")
                    continue
            run.study = _without_unused_history(study, outputs) if name == "panel" else study
            outputs[name] = run.bring_up_to_date(name, outputs)
            _describe(name, outputs[name], console)
        warnings += ModelCheck(study, outputs, workers, console).run()
        warnings += _check_projections(study, outputs, workers, console)
    warnings += _check_backtests(study, outputs)
    _check_other_files(study)
    for warning in warnings:
        console.warn(warning)
    count = len(warnings) + sum(len(output.warnings) for output in outputs.values())
    console.say(f"\nNo error in what was checked. Warnings: {count}.")


def _check_first_loans(spec: Loans, size: int, console: Console) -> list[str]:
    """Show the agency reader's checks of its own reading. Returns the warnings."""
    from hazards.io.agency.scanning import check_first_loans  # it loads the compiler

    notes, warnings = check_first_loans(spec)
    for note in notes:
        console.say(f"  {note}")
    unread = (
        f"The loans' {size / 1e6:,.0f} MB are not read whole, so match rates and formulas are not "
        "checked. `hazards panel` reads them and keeps the work."
    )
    return [*warnings, unread]


def _describe(stage: str, output: Output, console: Console) -> None:
    lines = list(output.notes)
    owed = output.summary.get(LEDGER_BALANCES)
    if stage == "loans" and owed is None and (span := LoansSummary.of(output).span):
        originated, first, last = map(quarter_label, span)
        lines.append(f"Originated from {originated}; at risk from {first} to {last}.")
    for reason, count in loans_left_out(output).items():
        balance = f", which owe {owed[reason]:,.2f}" if owed else ""
        lines.append(f"Left out, {reason}: {count:,}{balance}.")
    for line in lines:
        console.say(f"  {line}")
    for warning in output.warnings:
        console.warn(warning)


def _is_small(history: History, loans: Output) -> bool:
    files = find_files(history.path, "loans.history.path")
    return not is_sampled(loans) and sum(f.stat().st_size for f in files) <= LARGEST_AGENCY_FILES


def _without_unused_history(study: Study, outputs: dict[str, Output]) -> Study:
    """A large history is read for the panel only if the study speaks of payment states."""
    spec = study.loans
    if spec is None or spec.history is None or _is_small(spec.history, outputs["loans"]):
        return study
    stated = repr([section for key, section in study if key != "loans"])
    if any(word in stated for word in ("multistate", *STATE_COLUMNS)):
        return study
    return study.model_copy(update={"loans": spec.model_copy(update={"history": None})})


def _can_read_history(spec: Loans, loans: Output) -> bool:
    """Whether the history is small and has all its loans. If not, its headings are checked."""
    if spec.history is None:
        return True
    if _is_small(spec.history, loans):
        return True
    for file in find_files(spec.history.path, "loans.history.path"):
        open_history(file, spec.history, glance=True)
    return False


def _check_projections(
    study: Study, outputs: dict[str, Output], workers: Workers, console: Console
) -> list[str]:
    """Read the scenario files and check the cases. Returns the warnings about their units."""
    warnings = []
    columns = PanelSummary.of(outputs["panel"]).columns if "panel" in outputs else None
    market = None
    if study.projections and study.market.rate and {"market", "index"} <= outputs.keys():
        market = load_market(outputs["market"], outputs["index"])
    for name, spec in study.projections.items():
        with naming(f"projections.{name}"):
            check_projection(study, name, columns)
            if spec.model in study.hazard_models and "panel" in outputs:
                check_not_dated(study.hazard_models[spec.model], outputs["panel"])
            path = study.saved_models.get(name)
            model = frozen.load_model(path) if path else None
            if model:
                console.say(f"model     {model.name} for projection {name}: SHA-256 {model.sha256}")
            if study.loans and (study.is_tape or (model and "panel" in outputs)):
                settings = settings_of(study, STAGES["project"].reads)
                inputs = Inputs("check", settings, outputs, workers, console)
                book, noted = book_for(inputs, Standing(as_of=study.loans.as_of), spec, model)
                market = book.market
                warnings += [f"Projection {name}: {text}" for text in noted.warnings]
            if _estimates_severity(spec) and "loans" in outputs:
                defaulted_loans(read_parquet(loan_files(outputs["loans"])[0]))
            stated = StatedPaths()
            if spec.model == FEDERAL_RESERVE:
                first_lien_scenarios(spec)
            if spec.scenarios:
                stated = _stated_paths(spec, spec.scenarios, study, market, outputs.get("loans"))
                spec.check_scenario_names(stated.paths)
                count = len(stated.paths)
                console.say(f"scenarios {spec.scenarios_name}: {count:,} for projection {name}")
                for key, text in stated.assumed.items():
                    console.say(f"  {key}: {text}.")
        if market:
            texts = [*stated.warnings, *unit_warnings(spec, stated.paths, market)]
            warnings += [f"Projection {name}: {text}" for text in texts]
    return warnings


def _estimates_severity(spec: Projection) -> bool:
    if isinstance(spec.severity, SeverityBands):
        return spec.severity.values is None
    return spec.severity in ("estimated", "regression")


def _quarters_to_check(spec: Projection) -> int:
    """Only the run knows how long a lifetime is, so take a length that refuses no good file."""
    if spec.quarters != LIFETIME:
        return spec.horizon
    is_dated = spec.scenarios is not None and spec.scenarios.history is not None
    return MOST_QUARTERS if is_dated else 1


def _stated_paths(
    spec: Projection, file: ScenarioFile, study: Study, market: Market | None, loans: Output | None
) -> StatedPaths:
    """Unless all loans were read, their data are taken to end just before any dated scenarios."""
    dated, quarters = read_dated(file, study.market.series), _quarters_to_check(spec)
    if dated is None:
        return StatedPaths(read_numbered(file, quarters, study.market.series))
    if market is None:
        raise InputError("The scenarios move [market.rate] and [market.house_prices]. Add both.")
    last = data_end(loans) if loans and not is_sampled(loans) else None
    end = dated.start - 1 if last is None else last
    if spec.model == FEDERAL_RESERVE:
        _, stated = first_lien_paths(spec, quarters, market, end, delays_of(study))
    else:
        stated = dated.paths(end, quarters, market, delays_of(study))
    if last is not None:
        return stated
    unchecked = "Not all loans were read, so their end is not checked against the scenarios' start."
    return StatedPaths(stated.paths, warnings=[*stated.warnings, unchecked])


def _check_backtests(study: Study, outputs: dict[str, Output]) -> list[str]:
    """Refuse a start outside the loans' dates. In a sample of the loans it is only a warning."""
    if "panel" not in outputs or not study.backtests:
        return []
    loans, warnings = outputs["loans"], []
    for name, test in study.backtests.items():
        with naming(f"backtests.{name}"):
            for model in test.models:
                check_not_dated(study.hazard_models[model], outputs["panel"])
        try:
            with naming(f"backtests.{name}"):
                for start in test.starts:
                    check_start(start, *LoansSummary.of(loans).span[1:])
        except InputError as error:
            if not is_sampled(loans):
                raise
            warnings.append(f"{error} These dates are the sample's.")
    return warnings


def _check_other_files(study: Study) -> None:
    for name, table in study.tables.items():
        if table.truth:
            with naming(f"tables.{name}"):
                read_truth(table.truth)
