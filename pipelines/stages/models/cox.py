"""The cause-specific Cox regressions."""

from hazards.estimators.cox import fit_cox
from hazards.fitting.results import Fit
from hazards.panel.partitions import PartitionedPanel
from pipelines.running.inputs import Inputs
from pipelines.study.models import Cox


def fit(inputs: Inputs, model: Cox, panel: PartitionedPanel) -> Fit:
    return fit_cox(panel, **model.formulas, max_rows=model.max_rows, seed=inputs.study.seed)
