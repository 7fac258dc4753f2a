"""Removing what a study's runs wrote, and nothing else."""

import shutil
from pathlib import Path

from pipelines.running.console import Console
from pipelines.running.files import read_json, remove_drafts
from pipelines.running.plan import STAGES
from pipelines.running.publishing import PUBLISHED, unedited
from pipelines.running.runner import INPUT_HASHES, LOCK, locked, store_for
from pipelines.running.store import remove_empty_folders, remove_ours
from pipelines.running.swapping import swap_files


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
