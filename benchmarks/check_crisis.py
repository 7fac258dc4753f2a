"""The forecast preset's defaults in a crisis, in states that it was not fitted on.

    python benchmarks/check_crisis.py STUDY.toml

The study gives the loans and the market, and its panel stage must have run. The preset is fitted
without California, Florida, Arizona and Nevada, and predicts each of their rows of 2008-2013.
"""

import sys

import hazards

STATES = ["CA", "FL", "AZ", "NV"]
YEARS = (2008, 2013)


def main(study: str) -> None:
    panel = hazards.open_study(study).panel
    held = panel["state"].isin(STATES)
    fit = hazards.fit_mle(panel[~held], preset="forecast")
    print(fit.tidy().query("equation == 'default'").iloc[:, 2:6].to_string(index=False))
    crisis = panel[held & panel["year"].between(*YEARS)]
    predicted = fit.predict(crisis)["default"]
    actual = (crisis["event"] == 2)[predicted.notna()].sum()
    print(f"Defaults: {actual:,} actual, {predicted.sum():,.0f} predicted", end=" ")
    print(f"({predicted.sum() / actual - 1:+.1%})")
    print(*fit.notes, *fit.warnings, sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
