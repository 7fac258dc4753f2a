"""The semiparametric estimator: a regression on cell hazards."""
