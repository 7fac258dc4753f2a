"""Running a study's stages in order, each only if it is stale, and removing what they wrote."""

import shutil
import textwrap
import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from hazards.compute.workers import Workers, available_cores
from hazards.errors import InputError, listing
from pipelines.running.background import Background
from pipelines.running.build import Build
from pipelines.running.compiling import to_compile_ahead
from pipelines.running.console import Console
from pipelines.running.files import InputHashes, read_json, remove_drafts, write_json
from pipelines.running.inputs import Inputs, settings_of
from pipelines.running.keys import Keys, versions
from pipelines.running.listing import first_damaged
from pipelines.running.parts import Part, Parts, as_stored, record_name
from pipelines.running.plan import STAGES, check_extras, default_targets, stages_for
from pipelines.running.publishing import PUBLISHED, publish, swap_files, unedited
from pipelines.running.resources import Resources
from pipelines.running.store import (
    MANIFEST,
    Manifest,
    Output,
    Store,
    remove_empty_folders,
    remove_ours,
)
from pipelines.study.text import paths_in
from pipelines.study.whole import Study, load_study

LOCK, INPUT_HASHES = "_lock", "_input_hashes.json"


def store_for(study_file: Path, out: Path) -> Store:
    return Store(out / "data" / study_file.stem, out / "reports" / study_file.stem)


def run_study(
    study_file: Path, stage: str | None, out: Path, resources: Resources, console: Console
) -> dict[str, Output]:
    """Bring one stage, or the whole study, up to date. Reports change only if all goes well."""
    if resources.scheduler:  # the workers have working directories of their own
        study_file, out = study_file.absolute(), out.absolute()
    study = load_study(study_file)
    order = stages_for(study, [stage] if stage else default_targets(study))
    check_extras(study, order)
    store = store_for(study_file, out)
    outputs: dict[str, Output] = {}
    store.check_apart_from(paths_in([study, study.saved_models]))
    with locked(store), resources.workers(store.data) as workers:
        remove_drafts(store.data, store.reports)
        run = Run(study, store, workers, console)
        with run.using_other_cores(order):
            for name in order:
                outputs[name] = run.bring_up_to_date(name, outputs)
                if name == "estimate":  # its notes are the formulas that presets chose
                    for note in outputs[name].notes:
                        console.say(textwrap.indent(note, "  "))
                for warning in outputs[name].warnings:
                    console.warn(warning)
        others = run.others_that_hold(outputs)
        if stage is None:
            publish(store, outputs, console)
            run.remove_outdated({*outputs, *others})
        else:
            current = outputs | others
            publish(store, {name: current[name] for name in STAGES if name in current}, console)
    return outputs


@contextmanager
def locked(store: Store) -> Iterator[None]:
    """Hold the study's outputs against other runs. The lock ends with the process."""
    store.data.mkdir(parents=True, exist_ok=True)
    lock = FileLock(store.data / LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout as error:
        raise InputError(
            f"Another run is writing {store.data}. Wait for it, or write elsewhere with --out."
        ) from error
    try:
        yield
    finally:
        lock.release()


class Run:
    """One study's stages in one store, which the caller has locked."""

    def __init__(self, study: Study, store: Store, workers: Workers, console: Console) -> None:
        self.study, self.store, self.workers, self.console = study, store, workers, console
        self.hash_input = InputHashes(store.data / INPUT_HASHES)
        self._background = Background(threads=1)
        self._planned: list[str] = []
        self._compiling: dict[str, Future[Any] | None] = {}
        self._uncommitted: dict[str, tuple[Manifest, list[Part]]] = {}

    @contextmanager
    def using_other_cores(self, stages: list[str]) -> Iterator[None]:
        """Let these stages go on while figures are drawn and kernels compiled. Those that have
        been built are committed at the end, even if a later one fails."""
        self._background = Background(min(self.workers.threads, available_cores()))
        self._planned = stages
        try:
            yield
        except Exception:
            self._commit(self._uncommitted)
            raise
        else:
            self._commit(self._uncommitted)
        finally:
            self._background.close()

    def bring_up_to_date(self, name: str, outputs: Mapping[str, Output]) -> Output:
        started, keys = time.perf_counter(), Keys(self.hash_input)
        self._commit(STAGES[name].needs(self.study))
        inputs = self._inputs(name, outputs)
        with ThreadPoolExecutor(1) as loader:
            if name == "loans" and self.store.finished(name) is None:
                loader.submit(_load_reader, inputs)  # while the large files are hashed
            key, hashes = keys.of_stage(inputs), dict(keys.inputs)
        if finished := self._still_holds(name, key):
            self.store.clear_staging(name)
            if finished.seed != self.study.seed:  # the stage draws nothing, but records the seed
                record = replace(finished, seed=self.study.seed).as_json()
                write_json(self.store.data / name / MANIFEST, record)
            self.console.say(f"{name:<9} up to date")
            return finished.output

        self._work_ahead(name)
        parts = Parts(self.store.staging(name), self.store.data / name)
        parts.staging.mkdir(parents=True, exist_ok=True)
        build = Build(inputs, parts, keys, self._background)
        try:
            summary = import_module(f"pipelines.stages.{name}").build(build)
        finally:
            self._refuse_if_edited(inputs, hashes)
        output = Output(
            folder=parts.finished,
            files=build.files,
            summary=as_stored(summary),
            ledger={reason: loans for reason, loans in sorted(build.ledger.items()) if loans},
            notes=list(dict.fromkeys(build.notes)),
            warnings=list(dict.fromkeys(build.warnings)),
        )
        manifest = Manifest(
            output=output,
            key=key,
            upstream={need: earlier.digest for need, earlier in inputs.upstream.items()},
            inputs=hashes,
            seed=self.study.seed,
            versions=versions(),
        )
        self._uncommitted[name] = manifest, build.kept
        if not any(part.awaited for part in build.kept):
            self._commit([name])
        reused = sum(part.reused for part in build.kept)
        reuse = f", {reused} of {len(build.kept)} parts reused" if reused else ""
        seconds = time.perf_counter() - started
        self.console.say(f"{name:<9} {summary['headline']} ({seconds:.1f} s{reuse})")
        return output

    def others_that_hold(self, outputs: Mapping[str, Output]) -> dict[str, Output]:
        """The stored outputs of the stages that did not run, where a run would change nothing."""
        current = dict(outputs)
        for name, stage in STAGES.items():
            finished = None if name in outputs else self.store.finished(name)
            if finished is None or not current.keys() >= set(stage.needs(self.study)):
                continue
            with suppress(InputError):  # one of its input files is gone
                key = Keys(self.hash_input).of_stage(self._inputs(name, current))
                output = finished.output
                if key == finished.key and not first_damaged(output.folder, output.files):
                    current[name] = output
        return {name: output for name, output in current.items() if name not in outputs}

    def remove_outdated(self, current: set[str]) -> None:
        """Delete the other stages' outputs, but never those of another release."""
        for name in STAGES.keys() - current:
            self.store.clear_staging(name)
            finished = self.store.finished(name)
            if finished and finished.versions == versions():
                remove_ours(self.store.data / name)

    def _work_ahead(self, stage: str) -> None:
        """As a stage is about to be built, set the other cores to what later ones will need."""
        if stage == "panel":
            for later, compile_kernels in to_compile_ahead(self.study, self._planned).items():
                self._compiling[later] = self._background.attempt(compile_kernels)
        if stage == "estimate" and "tables" in self._planned:
            self._background.start()
        if (compiling := self._compiling.get(stage)) and not compiling.cancel():
            compiling.result()  # which is sooner than to begin the same work here

    def _commit(self, stages: Iterable[str]) -> None:
        """Wait for these stages' figures, and put each stage in the place of its old output."""
        for name in [name for name in stages if name in self._uncommitted]:
            manifest, parts = self._uncommitted.pop(name)
            for part in parts:
                part.complete()
            self.store.commit(name, manifest, {record_name(part.name) for part in parts})

    def _inputs(self, name: str, outputs: Mapping[str, Output]) -> Inputs:
        stage = STAGES[name]
        settings = settings_of(self.study, (*stage.requires, *stage.reads))
        upstream = {need: outputs[need] for need in stage.needs(self.study)}
        return Inputs(name, settings, upstream, self.workers, self.console)

    def _refuse_if_edited(self, inputs: Inputs, hashes: dict[str, str]) -> None:
        """Parts made from a file that changed meanwhile would be kept under the wrong key."""
        keys = Keys(self.hash_input)
        with suppress(InputError):  # a file that is gone counts as changed
            keys.of_stage(inputs)
        if edited := sorted({file for file, _ in hashes.items() ^ keys.inputs.items()}):
            self.store.clear_staging(inputs.stage)
            raise InputError(
                f"{listing(edited)} changed while it was being read. Run again once it is whole."
            )

    def _still_holds(self, name: str, key: str) -> Manifest | None:
        self.store.clear_retired(name)
        self.store.check_ours(name)
        finished = self.store.finished(name)
        manifest = self.store.data / name / MANIFEST
        if finished is None:
            damaged = manifest if manifest.exists() else None
        else:
            damaged = first_damaged(finished.output.folder, finished.output.files)
        if damaged:
            self.console.warn(f"{damaged} is damaged or missing, so it is made again.")
            return None
        return finished if finished and finished.key == key else None


def _load_reader(inputs: Inputs) -> None:
    """Load the code of the loans stage. Any fault recurs when the stage runs."""
    import_module("pipelines.stages.loans")
    if inputs.study.loans and inputs.study.loans.format != "table":
        import_module("pipelines.stored.downloads")
        import_module("hazards.io.agency.fields").start_compiler()


def clean_study(study_file: Path, out: Path, console: Console) -> None:
    """Delete the files that the stages recorded, and the reports that nobody has edited."""
    store = store_for(study_file, out)
    if not (store.data / LOCK).exists() and not (store.data / PUBLISHED).exists():
        console.say(f"Nothing of {study_file.name} is in {store.data}.")
        return
    with locked(store):
        for stage in STAGES:
            store.finished(stage)  # refuses a newer format, whose files we cannot know
        for stage in STAGES:
            store.clear_retired(stage)
            remove_ours(store.data / stage)
        shutil.rmtree(store.staging(""), ignore_errors=True)
        swap_files({}, unedited(store, read_json(store.data / PUBLISHED) or {}))
        for name in (PUBLISHED, INPUT_HASHES):
            (store.data / name).unlink(missing_ok=True)
        remove_drafts(store.data, store.reports)
    (store.data / LOCK).unlink(missing_ok=True)
    for folder in (store.data, store.reports):
        remove_empty_folders(folder)
        if folder.exists():
            console.say(f"{folder} is kept: it holds inputs, or files that no stage wrote.")
    console.say(f"Removed the outputs of {study_file.name}.")
