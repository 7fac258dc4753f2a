"""The `hazards` command. It imports the numerical stack only once there is work to do."""

import sys
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Annotated

import typer

from hazards.errors import InputError
from pipelines.commands.options import Out, Place, Threads, with_place
from pipelines.running.console import Console
from pipelines.running.plan import STAGES
from pipelines.running.process import tune_process

BAD_INPUT = 2
STRUCTURAL_MODELS = {
    "perpetual": "Price a perpetual mortgage with optimal default.",
    "merton": "Value risky debt and its default probability by Merton's model.",
    "two-factor": "Solve the lattice of house prices and interest rates.",
}

app = typer.Typer(
    help="Estimate when mortgages prepay and when they default.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")]


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"mortgage-hazards {metadata.version('mortgage-hazards')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show it.")
    ] = False,
) -> None:
    """Options that come before the command."""


@app.command()
@with_place
def run(study: StudyFile, *, place: Place) -> None:
    """Run every stage of a study whose inputs have changed."""
    _run(study, None, place)


@app.command()
@with_place
def demo(
    size: Annotated[
        int | None, typer.Option(min=1, help="How many loans: 100,000 by default, 4,000 at least.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The simulation's seed.")] = 1,
    stage: Annotated[str | None, typer.Option(help="Stop after this stage.")] = None,
    *,
    place: Place,
) -> None:
    """Simulate loans with known coefficients, and run the papers' models on them."""
    from pipelines.commands.demo import (
        DEMO_SIZE,
        LEAST_SIZE,
        SMALL_SIZE,
        closing_table,
        suit_to_sample,
        write_demo,
    )
    from pipelines.running.runner import run_study, store_for

    if stage is not None and stage not in STAGES:
        raise InputError(f"--stage {stage} is no stage. Choose from: {', '.join(STAGES)}.")
    size, console = size or DEMO_SIZE, Console()
    projects = stage in (None, "project", "report")
    if projects:
        _check_size(size, LEAST_SIZE)
    console.say(f"demo      {size:,} simulated loans, seed {seed}")
    study = write_demo(place.out / "data" / "demo" / "inputs", size, seed)
    if projects and size < SMALL_SIZE:
        suit_to_sample(study, place.out, place.resources(), console)
    outputs = run_study(study, stage, place.out, place.resources(), console)
    if "tables" in outputs and (table := closing_table(study, outputs["estimate"])):
        console.say(f"\n{table}")
    reports = store_for(study, place.out).reports
    console.say(f"Results are in {reports}")
    if "report" in outputs:
        console.say(f"Open {reports / 'report.html'} for every table and figure.")


@app.command("status-demo")
@with_place
def status_demo(
    size: Annotated[int, typer.Option(min=1, help="How many loans to simulate.")] = 10_000,
    seed: Annotated[int, typer.Option(min=0, help="The simulation's seed.")] = 1,
    *,
    place: Place,
) -> None:
    """Simulate monthly histories, and run the payment-status and spread models on them."""
    from pipelines.commands.status_demo import LEAST_SIZE, write_status_demo

    _check_size(size, LEAST_SIZE)
    Console().say(f"demo      {size:,} simulated loans with monthly histories, seed {seed}")
    _run(
        write_status_demo(place.out / "data" / "status_demo" / "inputs", size, seed),
        None,
        place,
    )


@app.command()
def init(
    study: Annotated[
        Path, typer.Argument(help="The file to write, or a folder of downloads.")
    ] = Path("study.toml"),
    folder: Annotated[
        Path | None, typer.Option("--from", help="Propose the study from this folder's files.")
    ] = None,
) -> None:
    """Write a commented study file, or propose one from your downloads."""
    from pipelines.commands.init import write_study

    write_study(study, folder, Console())


@app.command()
def check(study: StudyFile, threads: Threads = None) -> None:
    """Say how a study's files are read and matched, and keep nothing."""
    from hazards.compute.workers import Workers
    from pipelines.commands.check import check_study

    check_study(study, Workers(threads), Console())


@app.command()
@with_place
def predict(
    study: StudyFile,
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A model of the study.")],
    loans: Annotated[Path, typer.Argument(metavar="NEW_LOANS", help="A file, folder or glob.")],
    to: Annotated[
        Path | None,
        typer.Option(help="A .csv or .parquet file. Default: predictions_MODEL.csv in reports."),
    ] = None,
    history: Annotated[
        Path | None, typer.Option(help="The new loans' monthly records, for their payment states.")
    ] = None,
    *,
    place: Place,
) -> None:
    """Write new loans' quarterly probabilities of prepayment and default."""
    from pipelines.commands.predict import predict_loans

    predict_loans(study, model, loans, to, place.out, place.resources(), Console(), history)


@app.command()
def clean(study: StudyFile, out: Out = Path()) -> None:
    """Remove what the study's runs wrote, and nothing else."""
    from pipelines.running.runner import clean_study

    clean_study(study, out, Console())


def _check_size(size: int, least: int) -> None:
    if size < least:
        raise InputError(
            f"--size {size} has too few events for the demo's models. The least is {least}."
        )


def _structural_command(model: str) -> Callable[..., None]:
    def command(
        settings: Annotated[
            list[str] | None,
            typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter. Repeatable."),
        ] = None,
        sweeps: Annotated[
            list[str] | None,
            typer.Option(
                "--sweep",
                metavar="NAME=VALUES",
                help="Solve at V1,V2,... or START:STOP:STEP. Repeat it for every combination.",
            ),
        ] = None,
        out: Out = Path(),
    ) -> None:
        from pipelines.commands.structural.command import run_model

        run_model(model, settings or [], sweeps or [], out, Console())

    return command


for _name, _purpose in STRUCTURAL_MODELS.items():
    app.command(_name, help=_purpose)(_structural_command(_name))


def _stage_command(stage: str) -> Callable[..., None]:
    def command(study: StudyFile, *, place: Place) -> None:
        _run(study, stage, place)

    return command


for _name, _stage in STAGES.items():
    app.command(_name, help=_stage.purpose)(with_place(_stage_command(_name)))


def _run(study: Path, stage: str | None, place: Place) -> None:
    from pipelines.running.runner import run_study, store_for

    console = Console()
    outputs = run_study(study, stage, place.out, place.resources(), console)
    if "tables" in outputs:
        console.say("\n" + outputs["tables"].summary["first_table"])
    console.say(f"Results are in {store_for(study, place.out).reports}")
    if "report" in outputs and "losses" in outputs["report"].summary:
        console.say("\n" + outputs["report"].summary["losses"].rstrip())


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Bad input, or a disk that cannot be written, ends with one message."""
    tune_process()
    try:
        app(arguments, prog_name="hazards")
    except InputError as error:
        Console().fail(str(error))
        sys.exit(BAD_INPUT)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        Console().fail(
            f"{place}{error.strerror or error}.\nCheck the folder's free space and permissions, "
            "or write elsewhere with --out. Finished work is kept."
        )
        sys.exit(BAD_INPUT)
