"""Running a study's stages in order, each only if something that it depends on has changed."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from filelock import FileLock, Timeout

from hazards.errors import InputError
from hazards.workers import Workers
from pipelines.output.settings_text import paths_in
from pipelines.running.build import Build
from pipelines.running.console import Console
from pipelines.running.files import InputHashes, hash_json, remove_drafts
from pipelines.running.parts import Parts, first_damaged, record_name
from pipelines.running.plan import STAGES, default_targets, stages_for, value_of
from pipelines.running.provenance import fingerprint, versions
from pipelines.running.publishing import publish
from pipelines.running.resources import Resources
from pipelines.running.store import MANIFEST, Output, Store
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
    store = store_for(study_file, out)
    outputs: dict[str, Output] = {}
    store.check_apart_from(paths_in(study))
    with locked(store), resources.workers(store.data) as workers:
        remove_drafts(store.data, store.reports)
        run = Run(study, store, workers, console)
        for name in order:
            outputs[name] = run.bring_up_to_date(name, outputs)
            for warning in outputs[name].warnings:
                console.warn(warning)
        publish(store, outputs, stage is None, console)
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

    def bring_up_to_date(self, name: str, outputs: dict[str, Output]) -> Output:
        started, stage = time.perf_counter(), STAGES[name]
        inputs: dict[str, str] = {}
        settings = {
            key: fingerprint(value_of(self.study, key), key, self.hash_input, inputs)
            for key in (*stage.requires, *stage.reads)
        }
        upstream = {need: outputs[need] for need in stage.needs(self.study)}
        digests = {need: output.digest for need, output in upstream.items()}
        key = hash_json([versions(), settings, digests])
        if finished := self._still_holds(name, key):
            self.console.say(f"{name:<9} up to date")
            return finished

        parts = Parts(self.store.staging(name), self.store.data / name, hash_json(versions()))
        parts.staging.mkdir(parents=True, exist_ok=True)
        build = Build(
            name, self.study, settings, upstream, parts, self.workers, self.console, self.hash_input
        )
        summary = import_module(f"pipelines.stages.{name}").build(build)
        output = Output(
            folder=parts.finished,
            key=key,
            digest=hash_json([[part.digest for part in build.kept], summary]),
            upstream=digests,
            inputs=inputs,
            seed=self.study.seed,
            versions=versions(),
            files={name: file for part in build.kept for name, file in part.files.items()},
            summary=summary,
            ledger={reason: loans for reason, loans in sorted(build.ledger.items()) if loans},
            notes=list(dict.fromkeys(build.notes)),
            warnings=list(dict.fromkeys(build.warnings)),
        )
        self.store.commit(name, output, {record_name(part.name) for part in build.kept})
        reused = sum(part.reused for part in build.kept)
        reuse = f", {reused} of {len(build.kept)} parts reused" if reused else ""
        seconds = time.perf_counter() - started
        self.console.say(f"{name:<9} {summary['headline']} ({seconds:.1f} s{reuse})")
        return output

    def _still_holds(self, name: str, key: str) -> Output | None:
        self.store.clear_retired(name)
        self.store.check_ours(name)
        finished = self.store.finished(name)
        manifest = self.store.data / name / MANIFEST
        if finished is None:
            damaged = manifest if manifest.exists() else None
        else:
            damaged = first_damaged(finished.folder, finished.files)
        if damaged:
            self.console.warn(f"{damaged} is damaged or missing, so it is made again.")
            return None
        return finished if finished and finished.key == key else None
