"""What a study has stored, for the scripts that project it without running a stage."""

from hazards.compute.workers import Workers
from pipelines.running.console import Console
from pipelines.running.inputs import Inputs
from pipelines.running.store import Store
from pipelines.stored.fits import load_fit, saved_fit
from pipelines.stored.projections import BOOK_STAGES, stored_book


def book_and_fit(data, model, threads=None):
    """`data` is the study's data folder, such as data/vintages."""
    store = Store(data, data)
    upstream = {stage: store.finished(stage).output for stage in (*BOOK_STAGES, "estimate")}
    book = stored_book(Inputs("project", {}, upstream, Workers(threads), Console()))
    return book, load_fit(saved_fit(upstream["estimate"], model))
