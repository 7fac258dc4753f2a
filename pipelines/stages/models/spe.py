"""The semiparametric estimator, on the study's sample unless the model needs its own."""

from dataclasses import replace

from hazards.estimators.spe.sur import fit_sample
from hazards.fitting.results import Fit
from hazards.panel.partitions import PartitionedPanel
from pipelines.running.inputs import Inputs
from pipelines.stored.parquet import read_parquet
from pipelines.stored.sample import SAMPLE_FILE
from pipelines.study.models import Spe


def fit(inputs: Inputs, model: Spe, panel: PartitionedPanel) -> Fit:
    own_rows = (model.cells, model.choose_cells, model.holdout) != (None, None, None)
    if own_rows or model.regression != "loans" or model.covariance == "bootstrap":
        return _fit_on_panel(inputs, model, panel)
    sample = inputs.upstream["sample"]
    return fit_sample(
        read_parquet(sample.file(SAMPLE_FILE)),
        prepay=model.prepay,
        default=model.default,
        covariance=model.covariance,
        unsampled=sample.summary["left_out"],
    )


def _fit_on_panel(inputs: Inputs, model: Spe, panel: PartitionedPanel) -> Fit:
    from hazards.estimators.spe.fit import fit_spe  # its kernels are slow to load

    study, cells = inputs.study, model.cells
    if cells is None and model.choose_cells is None:
        cells = tuple(study.cells.by) if study.cells else ()
    result = fit_spe(
        panel,
        prepay=model.prepay,
        default=model.default,
        cells=cells,
        choose_cells=model.choose_cells,
        size=study.sample.size,
        seed=study.seed,
        covariance=model.covariance,
        replications=model.replications,
        regression=model.regression,
    )
    if model.cells is None:
        return result
    keys = ", ".join(dict.fromkeys([*model.cells, "age"]))
    return replace(result, notes=(*result.notes, f"Cells are by {keys}."))
