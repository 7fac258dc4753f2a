"""The multistate model on real payment histories, beside R's nnet.

usage: python benchmarks/check_multistate.py MLPD_datamart.zip hpi_at_state.csv MORTGAGE30US.csv
           FANNIE_FILES...

The first is Freddie Mac's multifamily panel of 2016Q1, from the history of
github.com/bentruitt/MF_MBS_Default_Risk. Each of the last is a file, folder or glob of Fannie Mae's
downloads. None is in this repository.

`multinom` gives every move of a state the same terms. Where a rare move has fewer, R calls `nnet`
as `multinom` does, with the other weights held at zero. Its Hessian does not allow for a row that
ends in an unknown state, so errors are compared without those rows, and estimates with them too.
"""

import sys
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from measuring import run, target

import hazards
from hazards.covariates.payment_states import NEXT_STATE, STATE
from hazards.results.multistate import EXITS, move_name

NNET = """library(nnet)
read <- function(name) as.matrix(read.csv(file.path(commandArgs(TRUE)[1], name)))
x <- read("x.csv"); y <- read("y.csv"); free <- as.vector(t(read("free.csv"))) == 1
w <- as.vector(read("w.csv")); censored <- any(rowSums(y) > 1)
if (all(free) && ncol(y) > 2) {
  fit <- multinom(y ~ x - 1, weights = w, censored = censored, Hess = TRUE, reltol = 1e-16,
                  maxit = 1e4, trace = FALSE)
  found <- cbind(as.vector(t(coef(fit))), sqrt(diag(vcov(fit))))
} else {
  mask <- as.vector(rbind(FALSE, cbind(FALSE, matrix(free, ncol(x)))))
  fit <- nnet(x, y, w, mask = mask, size = 0, skip = TRUE, softmax = TRUE, censored = censored,
              rang = 0, Hess = TRUE, reltol = 1e-16, maxit = 1e4, trace = FALSE)
  found <- cbind(fit$wts[mask], sqrt(diag(solve(fit$Hessian[mask, mask]))))
}
write.csv(found, row.names = FALSE)
"""
FORECLOSURE, REO, CLOSED = 300, 450, 500


def multifamily(path: str) -> pd.DataFrame:
    """The states are the file's codes. Default is REO, or closing out of foreclosure."""
    names = {"lnno": "loan_id", "rate_dcr": "dcr", "rate_ltv": "ltv", "rate_int": "note_rate"}
    rows = pd.read_csv(path, sep="|", usecols=[*names, "quarter", "mrtg_status"], encoding="latin1")
    rows, label = rows.rename(columns=names), rows["quarter"].astype("category")
    rows["time"] = label.map(lambda q: 4 * ((int(q[1:3]) + 50) % 100) + int(q[4])).astype(int)
    rows = rows.sort_values(["loan_id", "time"]).drop_duplicates(["loan_id", "time"])
    by_loan, status = rows.groupby("loan_id"), rows["mrtg_status"]
    rows["age"] = rows["time"] - by_loan["time"].transform("min")
    rows[STATE] = by_loan["mrtg_status"].shift().where(by_loan["time"].diff() == 1)
    defaults = (status == REO) | ((status == CLOSED) & (rows[STATE] == FORECLOSURE))
    rows["event"] = np.select([defaults, status == CLOSED], [2, 1])
    rows[NEXT_STATE] = status.where(rows["event"] == 0)
    has_ended = rows.groupby("loan_id")["event"].cumsum() > rows["event"]
    rows = rows[~has_ended & rows[STATE].notna()].drop(columns="quarter")
    return rows.assign(dcr=rows["dcr"].clip(0.5, 3))


def fannie(paths: list[str], index_file: str, rate_file: str) -> pd.DataFrame:
    market = {
        "rate": hazards.read_rate(rate_file),
        "house_prices": hazards.read_house_prices(index_file, by="state"),
        "variance": (0, 0.0025, 0),
    }
    keys, panels = {"format": "fannie", "default": "exit"}, []
    for path in paths:
        loans, history = hazards.read_loans(path, **keys), hazards.read_history(path, **keys)
        panels.append(hazards.build_panel(loans, history=history, **market))
    return pd.concat(panels, ignore_index=True)


def as_text(states: pd.Series) -> pd.Series:
    is_number = pd.api.types.is_numeric_dtype(states)
    return (states.astype("Int64") if is_number else states).astype("string").astype(object)


def in_r(rows: pd.DataFrame, fit: hazards.Fit, terms: list[str]) -> pd.DataFrame:
    """R's estimates and errors for the terms that the fit kept. Like rows go as one, weighted."""
    ends = as_text(rows[NEXT_STATE]).mask(rows["event"] > 0, np.array(["", *EXITS])[rows["event"]])
    found = []
    for origin, each in rows.assign(end=ends, constant=1).groupby(as_text(rows[STATE])):
        own = each.groupby(["end", "constant", *terms], dropna=False, as_index=False).size()
        seen = sorted(own["end"].dropna().unique())
        moves = [end for end in seen if (move_name(origin, end), "constant") in fit.params]
        if not moves:
            continue
        outcomes = [next((end for end in seen if end not in moves), origin), *moves]
        is_unknown, text = own["end"].isna(), own["end"].fillna("")
        y = {end: (text == end) | (is_unknown & (end not in EXITS)) for end in outcomes}
        labels = pd.MultiIndex.from_product(
            [[move_name(origin, end) for end in moves], ["constant", *terms]]
        )
        free = labels.isin(fit.params.index)
        files = {
            "x": own[["constant", *terms]],
            "w": own[["size"]],
            "y": pd.DataFrame(y).astype(int),
            "free": pd.DataFrame(free.reshape(len(moves), -1).astype(int)),
        }
        with TemporaryDirectory() as folder:
            for name, frame in files.items():
                frame.to_csv(Path(folder, f"{name}.csv"), index=False, float_format="%.4f")
            Path(folder, "fit.R").write_text(NNET)
            printed = run("Rscript", Path(folder, "fit.R"), folder).output
        found.append(pd.read_csv(StringIO(printed)).set_axis(labels[free]))
    return pd.concat(found).set_axis(["estimate", "error"], axis=1).loc[fit.params.index]


def compare(title: str, rows: pd.DataFrame, terms: list[str]) -> None:
    """The terms are standardised, which R's optimiser needs."""
    rows = rows.dropna(subset=[STATE, *terms])
    rows = rows.assign(**((rows[terms] - rows[terms].mean()) / rows[terms].std()).round(4))
    known = rows[(rows["event"] > 0) | rows[NEXT_STATE].notna()]
    for own in [known, rows] if len(known) < len(rows) else [known]:
        fit = hazards.fit_multistate(own, formula=" + ".join(terms), forbearance=False)
        counts, theirs = fit.statistics, in_r(own, fit, terms)
        print(
            f"\n{title}: {counts['loans']:,} loans, {counts['rows']:,} rows, "
            f"{counts['unknown_outcomes']:,} unknown outcomes, {len(fit.designs)} moves, "
            f"{len(fit.params)} coefficients"
        )
        gap = (fit.params - theirs["estimate"]).abs().max(skipna=False)
        target("Largest difference in an estimate", gap, most=1e-4)
        if own is known:
            gap = (fit.std_errors / theirs["error"] - 1).abs().max(skipna=False)
            target("Largest relative difference in an error", gap, most=1e-4)
            print(fit.details["moves"].round(4).to_string(index=False), flush=True)


if __name__ == "__main__":
    panel_file, index_file, rate_file, *downloads = sys.argv[1:]
    if downloads:
        compare("Fannie Mae", fannie(downloads, index_file, rate_file), ["cltv", "fico", "poption"])
    if panel_file != "-":
        compare("Freddie Mac multifamily", multifamily(panel_file), ["dcr", "ltv", "note_rate"])
