"""The joint likelihood, streamed over the stored panel."""

from hazards.estimators.mle.fit import fit_mle
from hazards.fitting.results import Fit
from hazards.panel.partitions import PartitionedPanel
from pipelines.running.inputs import Inputs
from pipelines.study.models import Mle


def fit(inputs: Inputs, model: Mle, panel: PartitionedPanel) -> Fit:
    options = model.model_dump(exclude={"estimator", "holdout"})
    return fit_mle(panel, **options, seed=inputs.study.seed)
