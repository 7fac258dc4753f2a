"""Running a structural model from `--set` and `--sweep`: its paper's exhibits, or a sweep."""

import math
import shutil
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from decimal import Decimal
from importlib import import_module
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from hazards.errors import InputError, suggestion
from hazards.reporting.grid import Number
from hazards.reporting.table import Table
from pipelines.exhibits.files import write_frame, write_table
from pipelines.running.console import Console
from pipelines.running.files import replacing

Value = float | bool | None
MOST_ROWS = 2_000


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


def read_cases(
    defaults: Mapping[str, Value], settings: Sequence[str], sweeps: Sequence[str]
) -> tuple[list[dict[str, Value]], list[str]]:
    """Every parameter's value in each combination of the sweeps, and the names that are swept.

    >>> read_cases({"a": 1.0, "b": 2.0}, ["a=3"], ["b=0.1:0.2:0.1"])
    ([{'a': 3.0, 'b': 0.1}, {'a': 3.0, 'b': 0.2}], ['b'])
    """
    given: dict[str, list[Value]] = {}
    for option, texts in (("--set", settings), ("--sweep", sweeps)):
        for text in texts:
            name, equals, written = (part.strip() for part in text.partition("="))
            place = f"{option} {text}"
            if not equals:
                raise InputError(f"{place} has no value. Write {option} NAME=VALUE.")
            if name not in defaults:
                raise InputError(f"{place}: no such parameter. {suggestion(name, defaults)}")
            if name in given:
                raise InputError(f"{place}: {name} is given twice. Keep one.")
            words = [written] if option == "--set" else _words(written, place)
            given[name] = [_value(word, defaults[name], place) for word in words]
    rows = math.prod(map(len, given.values()))
    if rows > MOST_ROWS:
        raise InputError(f"The sweeps make {rows:,} combinations. Use at most {MOST_ROWS:,}.")
    cases = [{**defaults, **dict(zip(given, row, strict=True))} for row in product(*given.values())]
    return cases, list(given)[len(settings) :]


def as_written(value: Value) -> str:
    """A value as `--set` takes it."""
    return str(value).lower() if value is None or isinstance(value, bool) else f"{value:.10g}"


def settings_text(parameters: Mapping[str, Value], without: Collection[str]) -> str:
    """The parameters that have a value, as `--set` takes them.

    >>> settings_text({"a": 1.0, "b": None, "c": True, "d": 2.0}, without=["d"])
    'a=1, c=true'
    """
    return ", ".join(
        f"{name}={as_written(value)}"
        for name, value in parameters.items()
        if value is not None and name not in without
    )


def _words(written: str, place: str) -> list[str]:
    if ":" not in written:
        return written.split(",")
    if written.count(":") != 2:
        raise InputError(f"{place} is no range. Write START:STOP:STEP, such as 0.1:0.2:0.05.")
    # Decimals, so that the steps land on STOP.
    start, stop, step = (Decimal(str(_number(word, place))) for word in written.split(":"))
    if step == 0 or (stop - start) / step < 0:
        raise InputError(
            f"{place}: steps of {step} never lead from {start} to {stop}. Change STEP."
        )
    if (stop - start) / step >= MOST_ROWS:
        raise InputError(f"{place} makes more than {MOST_ROWS:,} values. Use a larger STEP.")
    return [str(start + taken * step) for taken in range(int((stop - start) / step) + 1)]


def _value(word: str, default: Value, place: str) -> Value:
    lower = word.strip().lower()
    if isinstance(default, bool):
        if lower not in ("true", "false"):
            raise InputError(f"{place}: {word!r} does not fit a switch. Write true or false.")
        return lower == "true"
    return None if default is None and lower == "none" else _number(word, place)


def _number(word: str, place: str) -> float:
    try:
        number = float(word)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{place}: {word!r} is not a finite number. Write one such as 0.15.")
    return number
