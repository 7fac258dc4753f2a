"""Clustered errors where a term lies in one cluster, and functions of two-way covariances."""

import json

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.data import partitions

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")


@pytest.fixture(scope="module")
def rows(panel):
    rows = panel[panel["loan_id"].isin(panel["loan_id"].unique()[:1500])]
    return rows.assign(both=rows["region"].astype(str) + rows["year"].astype(str))


@pytest.mark.parametrize(
    "term", ["region", "C(region, Sum())", "region:ltv", "inside", "I(3 - inside)", "inside:ltv"]
)
def test_a_term_of_one_cluster_has_no_error(rows, term, monkeypatch):
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 20_000)
    rows = rows.assign(inside=(rows["region"] == rows["region"].iloc[0]).astype(float))
    fit = hazards.fit_mle(rows, prepay=f"poption + {term}", cluster="region")
    fit = hazards.Fit.from_dict(json.loads(json.dumps(fit.to_dict(), allow_nan=False)))
    errors = fit.std_errors["prepay"]
    assert errors.dropna().index.tolist() == ["poption"]
    assert fit.tidy()["p_value"].notna().sum() == 1
    assert any("One cluster of region alone" in warning for warning in fit.warnings)
    with pytest.raises(hazards.InputError, match="One cluster alone"):
        fit.wald_test(errors.index[-1])


def test_groups_of_several_clusters_keep_their_errors(rows):
    fit = hazards.fit_mle(rows, prepay="poption + region + I(ltv > 0.8)", cluster="metro")
    assert fit.std_errors.notna().all()


def test_an_effects_two_way_variance_is_the_one_way_ones_less_their_crossing(rows):
    def variances(cluster):
        fit = hazards.fit_mle(rows, prepay="poption + ltv", default="pneq + ltv", cluster=cluster)
        fit = hazards.Fit.from_dict(json.loads(json.dumps(fit.to_dict())))
        return hazards.marginal_effects(fit, rows)["std_error"] ** 2

    first, second, both = map(variances, ("region", "year", "both"))
    formula = first + second - both  # Cameron, Gelbach and Miller (2011)
    expected = formula.where(formula > 0, np.maximum(first, second))
    pd.testing.assert_series_equal(variances(["region", "year"]), expected, rtol=1e-6)
