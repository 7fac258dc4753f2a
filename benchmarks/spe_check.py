"""The check on the SPE beside the damage that it predicts, on simulated loans.

usage: python benchmarks/spe_check.py [LOANS]
"""

import sys

import pandas as pd

import hazards

CELLS = [["metro", "income_group", "ltv_group"], ["region", "ltv_group"], ["vintage", "metro"]]

simulation = hazards.simulate(int(sys.argv[1]) if sys.argv[1:] else 200_000, seed=1)
panel = simulation.panel()
truth = simulation.coefficients.rename(columns={"value": "true"})
formulas = truth.groupby("equation")["term"].agg(" + ".join).to_dict()
for cells in CELLS:
    fit = hazards.fit_spe(panel, **formulas, cells=cells, size=11_866)
    means = hazards.fit_spe(panel, **formulas, cells=cells, regression="cell_means")
    estimates = pd.concat({"spe": fit.params, "cell_means": means.params}, axis=1).reset_index()
    print(f"\nCells by {', '.join(cells)}: {fit.statistics['zero_cell_share']:.0%} of loans lost")
    print(fit.details["visibility"].merge(truth).merge(estimates).round(2).to_string(index=False))
