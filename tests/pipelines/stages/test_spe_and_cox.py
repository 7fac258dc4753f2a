import numpy as np

FORMULAS = 'prepay = "poption + pneq + unemploy"\ndefault = "pneq + ltv"'
MODELS = {
    "own": 'estimator = "spe"\ncells = ["region", "ltv_group"]',
    "resampled": 'estimator = "spe"\ncovariance = "bootstrap"\nreplications = 10',
    "means": 'estimator = "spe"\nregression = "cell_means"\nchoose_cells = [["region"], ["metro"]]',
    "cox": 'estimator = "cox"\nmax_rows = 30_000',
}


def test_a_study_runs_each_remedy_and_is_warned(study):
    for name, keys in MODELS.items():
        study.add(f"[models.{name}]\n{keys}\n{FORMULAS}")
    assert "part of the variation in" in " ".join(study.run().err.split())
    fits = {name: study.fit(name) for name in ["first", *MODELS]}
    assert "poption (" in fits["first"].warnings[0]
    for name in ("own", "resampled"):
        np.testing.assert_allclose(fits[name].params, fits["first"].params)
        assert fits[name].warnings == fits["first"].warnings
    for name in MODELS:
        assert fits[name].notes
        assert fits[name].statistics["loans"] + sum(fits[name].left_out.values()) == 6000
