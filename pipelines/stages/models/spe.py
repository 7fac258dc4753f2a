"""The semiparametric estimator, on the study's sample."""

from hazards.estimators.results import Fit
from hazards.estimators.spe import fit_sample
from hazards.panel.partitions import PartitionedPanel
from pipelines.running.build import Build
from pipelines.stages.parquet import read_parquet
from pipelines.stages.sample import SAMPLE_FILE
from pipelines.study.models import Spe


def fit(build: Build, model: Spe, panel: PartitionedPanel) -> Fit:
    sample = read_parquet(build.upstream["sample"].folder / SAMPLE_FILE)
    return fit_sample(sample, **model.formulas, covariance=model.covariance)
