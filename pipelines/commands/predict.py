"""A saved model's probabilities for new loans, which are read as the study reads its own."""

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from hazards.compute.arrays import BoolArray
from hazards.covariates.payment_states import STATE
from hazards.data.ages import CAUSES
from hazards.data.partitions import Partition, unique
from hazards.data.rows import loan_starts, require_columns
from hazards.errors import InputError, naming, suggestion
from hazards.fitting.fit import Fit
from hazards.io.files import find_files
from hazards.io.options import NewLoans, NewRows
from hazards.reporting.renderers.text import frame_as_csv
from hazards.results.multistate import states_of
from hazards.results.prediction import (
    move_probabilities,
    predict_partition,
    unseen_rows,
    unseen_warnings,
    where_of,
)
from hazards.results.stability import Tallies, compare_inputs, tally_inputs
from hazards.results.subdistribution import FINE_GRAY, incidence_and_gaps, incidence_columns
from pipelines.running.console import Console
from pipelines.running.files import replacing
from pipelines.running.resources import Resources
from pipelines.running.runner import Run, locked, run_study, store_for
from pipelines.running.store import Output, Store
from pipelines.stored.fits import load_fit, saved_fit
from pipelines.stored.loans import LoansSummary
from pipelines.stored.merges import loans_left_out
from pipelines.stored.panel import PanelSummary, check_terms, panel_files
from pipelines.stored.parquet import as_arrow
from pipelines.study.whole import Study, load_study


def predict_loans(
    study_file: Path,
    model: str,
    loans: Path,
    target: Path | None,
    out: Path,
    resources: Resources,
    console: Console,
    history: Path | None = None,
) -> None:
    """Write a row for each quarter of each new loan, and say what has no prediction."""
    if resources.scheduler:  # the workers have working directories of their own
        study_file, loans, out = study_file.absolute(), loans.absolute(), out.absolute()
        history = history and history.absolute()
    study, store = load_study(study_file), store_for(study_file, out)
    if model not in study.hazard_models:
        raise InputError(
            f"{study_file} has no hazard model {model}. {suggestion(model, study.hazard_models)}"
        )
    target = target or store.reports / f"predictions_{model}.csv"
    _check_paths(loans, target)
    _check_history(study, model, history, target)
    outputs = run_study(study_file, "estimate", out, resources, console)
    new = _with_new_loans(study, loans, history, outputs)
    console.say(f"\nNew loans, from {loans}:")
    store.staging("").mkdir(exist_ok=True)
    with (
        locked(store),
        resources.workers(store.data) as workers,
        TemporaryDirectory(prefix="predict-", dir=store.staging("")) as scratch,
    ):
        fit = load_fit(saved_fit(outputs["estimate"], model))
        run = Run(new, Store(Path(scratch), Path(scratch)), workers, console)
        for stage in ("panel",) if study.panel else ("loans", "panel"):
            outputs[stage] = run.bring_up_to_date(stage, outputs)
            _account_for(outputs[stage], console)
        panel = outputs["panel"]
        partitions = panel_files(panel, study.structural)
        dates = ["quarter"] if "quarter" in PanelSummary.of(panel).columns else []
        blank, unseen, tallies = Counter[str](), Counter[str](), list[Tallies]()

        def frames() -> Iterator[pd.DataFrame]:
            predict = partial(_predict, fit, dates)
            for frame, gaps, levels, inputs in workers.map(predict, partitions):
                tallies.append(inputs)
                blank.update(gaps)
                unseen.update(levels)
                yield frame

        with naming(str(loans)), replacing(target) as temporary:
            check_terms(study.hazard_models[model], panel, fitting=False)
            for key, named in study.hazard_models[model].other_columns.items():
                if key != "cluster":
                    require_columns(named, PanelSummary.of(panel).columns, key)
            (_write_csv if target.suffix.lower() == ".csv" else _write_parquet)(frames(), temporary)
    period = PanelSummary.of(panel).period
    for why, count in blank.items():
        console.warn(f"{count:,} new loans have {period}s with no prediction: each {why}.")
    stability, suspect = compare_inputs(fit.inputs, tallies)
    for warning in [*unseen_warnings(unseen, "new loans"), *suspect]:
        console.warn(warning)
    if len(stability):
        shown = stability[["input", "psi", "outside", "missing", "mean", "fitted_mean"]]
        console.say("The new rows' inputs against the fit's:")
        console.say(shown.to_string(index=False, float_format="{:.4g}".format, na_rep=""))
    if study.loans and study.loans.censor_at:
        console.warn(f"No quarter after {study.loans.censor_at} is predicted (loans.censor_at).")
    console.say(f"Wrote {PanelSummary.of(panel).rows:,} loan-{period}s to {target}")


def _with_new_loans(
    study: Study, path: Path, history: Path | None, outputs: dict[str, Output]
) -> Study:
    """The study with other loans, or other rows of a ready panel, in place of its own."""
    if study.panel:
        kinds = PanelSummary.of(outputs["panel"]).kinds
        return study.model_copy(update={"panel": NewRows.like(study.panel, path, kinds)})
    assert study.loans is not None
    kinds = LoansSummary.of(outputs["loans"]).kinds
    new = NewLoans.like(study.loans, path, kinds)
    if history and study.loans.history:
        records = study.loans.history.model_copy(update={"path": history})
        new = new.model_copy(update={"history": records})
    return study.model_copy(update={"loans": new})


def _check_history(study: Study, model: str, history: Path | None, target: Path) -> None:
    """Agency files and a ready panel's rows carry their own states."""
    is_apart = study.loans is not None and study.loans.history is not None
    if history and not is_apart:
        raise InputError(
            "--history is read as the study's loans.history is, and the study has none. Remove it."
        )
    if history and target.resolve() in [
        file.resolve() for file in find_files(history, "--history")
    ]:
        raise InputError(f"{target} holds the new loans' history. Name another file with --to.")
    if is_apart and not history and study.models[model].estimator == "multistate":
        raise InputError(
            f"Model {model} predicts from each loan's payment state. Give the new loans' monthly "
            "records with --history."
        )


def _check_paths(loans: Path, target: Path) -> None:
    if target.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"--to {target}: name a .csv or a .parquet file.")
    try:
        files = find_files(loans, "NEW_LOANS")
    except InputError as error:
        raise InputError(str(error).replace(", which is relative to the study file", "")) from None
    if target.resolve() in [file.resolve() for file in files]:
        raise InputError(f"{target} holds the new loans. Name another file with --to.")


def _account_for(output: Output, console: Console) -> None:
    for warning in output.warnings:
        console.warn(warning)
    for why, count in loans_left_out(output).items():
        console.warn(f"{count:,} new loans are left out: {why}.")


def _predict(
    fit: Fit, dates: list[str], partition: Partition
) -> tuple[pd.DataFrame, Counter[str], Counter[str], Tallies]:
    """The predictions, the loans with empty ones by reason, those with unseen levels, and the
    inputs."""
    where = where_of(fit)
    also_read = [*dates, *(where.columns if where else [])]
    if is_incidence := fit.estimator == FINE_GRAY:
        rows = partition.read(unique(["loan_id", *incidence_columns(fit), *also_read]))
        predicted, gaps = incidence_and_gaps(fit, rows)
    else:
        rows, predicted, gaps = predict_partition(fit, partition, also_read)
    inputs = tally_inputs(fit.inputs, rows[where.met(rows)] if where else rows)
    if where:
        met = where.met(rows)
        predicted[:, ~met] = np.nan
        gaps = {why: gap & met for why, gap in gaps.items()}
        gaps[f"fails the model's where = `{where.condition}`"] = ~met
    unseen = {} if is_incidence else unseen_rows(fit, rows)
    unseen = {name: own & ~np.isnan(predicted[0]) for name, own in unseen.items()}
    frame = rows[["loan_id", *dates, "age"]]
    frame = frame.astype(dict.fromkeys(frame.select_dtypes("category"), object))
    for cause in (cause for cause in CAUSES if cause in fit.designs or fit.has_states):
        frame[cause + "_incidence" * is_incidence] = predicted[CAUSES.index(cause)]
    if fit.has_states:
        frame.insert(len(dates) + 2, STATE, rows[STATE].astype("string"))
        chances = move_probabilities(fit, rows, ~np.isnan(predicted[0]))
        frame = frame.assign(**dict(zip(states_of(fit), chances, strict=False)))
    return frame, _loans_with(gaps, rows), _loans_with(unseen, rows), inputs


def _loans_with(marks: dict[str, BoolArray], rows: pd.DataFrame) -> Counter[str]:
    """How many loans have a marked row, for each kind of mark."""
    starts = loan_starts(rows["loan_id"])[:-1]
    counts = {kind: int(np.logical_or.reduceat(own, starts).sum()) for kind, own in marks.items()}
    return +Counter(counts)


def _write_csv(frames: Iterable[pd.DataFrame], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        for number, frame in enumerate(frames):
            text = frame_as_csv(frame)
            stream.write(text.partition("\n")[2] if number else text)


def _write_parquet(frames: Iterable[pd.DataFrame], path: Path) -> None:
    tables = map(as_arrow, frames)
    first = next(tables)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
