"""Running a structural model: its paper's tables and figures, or a sweep."""

import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from hazards.errors import InputError
from hazards.reporting.grid import Number
from hazards.reporting.table import Table
from pipelines.commands.structural.parameters import Value, as_written, read_cases, settings_text
from pipelines.exhibits.files import write_frame, write_table
from pipelines.running.console import Console
from pipelines.running.files import replacing


def run_model(
    name: str, settings: Sequence[str], sweeps: Sequence[str], out: Path, console: Console
) -> None:
    """Write to `out/reports/name`. Earlier output changes only once all the new is made.

    The model's module has `PARAMETERS` (the defaults), `evaluate` and `write_paper`.
    """
    model = import_module(f"pipelines.commands.structural.{name.replace('-', '_')}")
    cases, swept = read_cases(model.PARAMETERS, settings, sweeps)
    reports = out / "reports" / name
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if swept:
            text = _write_sweep(folder, name, model.evaluate, cases, swept)
        else:
            text = model.write_paper(folder, cases[0])
            write_frame(pd.DataFrame(cases), folder / "parameters.csv")
        with ExitStack() as moves:
            for file in sorted(path for path in folder.rglob("*") if path.is_file()):
                target = reports / file.relative_to(folder)
                shutil.copyfile(file, moves.enter_context(replacing(target)))
    console.say(text)
    console.say(f"Results are in {reports}")


def _write_sweep(
    folder: Path,
    name: str,
    evaluate: Callable[[Mapping[str, Value]], dict[str, float]],
    cases: Sequence[dict[str, Value]],
    swept: Sequence[str],
) -> str:
    rows = []
    for case in cases:
        try:
            rows.append(evaluate(case))
        except InputError as error:
            at = ", ".join(f"{key}={as_written(case[key])}" for key in swept)
            raise InputError(f"At {at}: {error}") from error
    # A model may solve for a parameter, and then the value that it used is the one to record.
    frame = pd.DataFrame([{**case, **row} for case, row in zip(cases, rows, strict=True)])
    write_frame(frame, folder / "sweep.csv")
    results = pd.DataFrame(rows).drop(columns=list(swept), errors="ignore")
    fixed = settings_text(cases[0], without=[*swept, *results])
    table = Table(
        title=f"Sweep of the {name} model",
        header=((*swept, *results.columns),),
        body=tuple(
            (*(as_written(case[key]) for key in swept), *(Number(float(v), 4) for v in row))
            for case, row in zip(cases, results.to_numpy(), strict=True)
        ),
        notes=(f"Held fixed: {fixed}.",) if fixed else (),
    )
    write_table(table, folder / "tables", "sweep")
    return table.to_text()
