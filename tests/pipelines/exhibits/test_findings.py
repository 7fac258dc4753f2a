from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from hazards.fitting.fit import Fit, parameter_table
from hazards.reporting.notes import SPE_WARNING, fit_warnings
from hazards.reporting.plots.estimates import baseline_figure, index_figure
from pipelines.exhibits.findings import incidence_findings

FIT = Fit(
    estimator="mle",
    covariance="unadjusted",
    parameters=parameter_table(
        [
            ("coefficient", "default", "ltv"),
            ("coefficient", "default", "x"),
            ("age", "default", ""),
        ],
        np.array([3.0, 1.0, -6.0]),
    ),
    joint_cov=np.eye(3),
    designs={},
    statistics={},
    ages={"default": {4: 2}},
)


@pytest.mark.parametrize(
    ("warnings", "shown"), [((), (SPE_WARNING,)), (("Few cells.",), ("Few cells.", SPE_WARNING))]
)
def test_an_spe_coefficient_always_has_a_warning(warnings, shown):
    assert fit_warnings(replace(FIT, estimator="spe", warnings=warnings)) == shown
    assert fit_warnings(FIT) == ()


def test_groups_are_compared_at_an_age_with_enough_loans():
    rows = pd.DataFrame({"group": list("aabb"), "age": [1, 2, 1, 2], "at_risk": [500, 400, 200, 9]})
    shares = rows.assign(defaulted=[0.01, 0.02, 0.03, 0.04], prepaid=[0.1, 0.2, 0.3, 0.4])
    (finding,) = incidence_findings(shares, rows, "group")
    assert finding.startswith("By age 1 ")
    assert finding.endswith("1.0% and 10.0% for a; 3.0% and 30.0% for b.")
    assert incidence_findings(shares, rows.assign(at_risk=5), "group") == []


def test_baseline_bars_are_95_percent_intervals():
    (axes,) = baseline_figure(FIT, "M", []).axes
    (bar,) = axes.collections[0].get_segments()
    np.testing.assert_allclose(bar, [[4, -7.96], [4, -4.04]], atol=1e-3)


def test_of_many_areas_the_extremes_and_the_median_are_named():
    rows = [(f"A{k}", q, v) for k in range(9) for q, v in (("1990Q1", 100), ("1990Q3", 100 + k))]
    figure = index_figure(pd.DataFrame(rows, columns=["area", "quarter", "value"]), "Index", [])
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["A8", "A4", "A0"]
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[1990, 100], [1990.5, 108]]
    assert len(figure.axes[0].collections[0].get_segments()) == 6
