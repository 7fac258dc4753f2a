"""Figures drawn and kernels compiled by another process, while the stages go on."""

import os
from functools import partial

import pytest
from matplotlib.figure import Figure

from hazards.covariates.evaluation import fill_covariates
from hazards.estimators.mle.sums import _add_rows
from hazards.projection.engine.flows import add_flows
from hazards.projection.engine.piecewise_linear import fill_scores
from hazards.projection.engine.projector import _project_pieces
from hazards.reporting.plots.style import render
from pipelines.running.background import Background
from pipelines.running.compiling import compile_likelihood, compile_projection

PROJECTION = """
[projections.book]
model = "first"
loans = "active"
quarters = 4
paths = 2
severity = 0.3
discount_rate = 0.05
"""


def drawn():
    figure = Figure(figsize=(3, 2), layout="constrained")
    figure.subplots().plot([0, 1, 2], [1, 0, 4], label="$rate")
    figure.legend()
    return figure


@pytest.fixture
def background():
    background = Background(threads=2)
    yield background
    background.close()


@pytest.mark.draws
def test_a_figure_has_the_same_bytes_wherever_it_is_drawn(background):
    task = background.submit([], partial(render, drawn()))
    assert task.future.result() == render(drawn())  # only the other process fills the future

    # One that cannot be sent is drawn here.
    local = drawn()
    local.axes[0].xaxis.set_major_formatter(lambda value, position: f"{value:.1f}")
    task = background.submit([], partial(render, local))
    assert task.future.result() is None
    assert background.contents(task)[0].startswith(b"\x89PNG")

    # A process that is killed, as for lack of memory, loses no figure.
    (process,) = background._processes
    assert process.pid != os.getpid()
    process.kill()
    task = background.submit([], partial(render, drawn()))
    assert task.future.result() is None
    assert background.contents(task) == render(drawn())


@pytest.mark.draws
def test_a_task_that_fails_elsewhere_shows_its_own_error(background, tmp_path):
    task = background.submit([], partial(os.listdir, tmp_path / "absent"))
    assert task.future.result() is None
    with pytest.raises(FileNotFoundError, match="absent"):
        background.contents(task)


def test_a_stage_whose_figures_are_waiting_is_kept_when_a_later_one_fails(study):
    study.add(PROJECTION + 'by = ["no_such_column"]')
    failed = study.attempt("run", "--threads", 2)
    assert failed.status == 2
    assert "no_such_column" in failed.err
    assert "tables" in failed.rebuilt

    study.edit("no_such_column", "region")
    assert study.run("run", "--threads", 2).rebuilt == ["project", "report"]
    alone = study.copy("one-thread")
    alone.run("run", "--threads", 1)
    assert alone.report_bytes() == study.report_bytes()


def test_what_is_compiled_ahead_is_what_the_stages_call(study):
    """Other argument types would be compiled in vain, and nothing else would show it."""
    study.add('[models.joint]\nestimator = "mle"\nprepay = "poption"\ndefault = "pneq"')
    study.add(PROJECTION.replace('"first"', '"joint"'))
    study.run("project")
    kernels = [_add_rows, fill_covariates, fill_scores, add_flows, _project_pieces]
    called = [kernel.signatures for kernel in kernels]
    compile_likelihood()
    compile_projection()
    assert all(called)
    assert [kernel.signatures for kernel in kernels] == called
