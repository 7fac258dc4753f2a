"""Chosen loans' losses quarter by quarter, and a workbook in which each can be recomputed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hazards.data.quarters import quarter_label
from hazards.projection.engine.flows import ACTIVE, DEFAULTED, DEFAULTED_BALANCE, LOSS, PREPAID
from hazards.projection.engine.opening import WEIGHT
from hazards.projection.engine.projector import Projector
from hazards.scenarios.paths import Paths

_MEANINGS = {
    "at_risk": "The chance that the loan is live as the quarter begins: the quarter before's, "
    "times 1 less its two hazards.",
    "prepay_hazard": "The chance of prepaying in the quarter, if live.",
    "default_hazard": "The chance of defaulting in the quarter, if live.",
    "pd": "at_risk times default_hazard. Its sum is the loan's probability of default.",
    "ead": "The balance at a default in this quarter.",
    "lgd": "The share of that balance that is lost.",
    "discount_factor": "1 / (1 + rate / 4) to the power of quarter.",
    "expected_loss": "pd times ead times lgd times discount_factor.",
    "recomputed": "The same as a formula. The sheet Loans adds it up.",
    "share_STATE": "With payment states, the chance of being in each as the quarter ends.",
    "The last columns": "The covariates that follow the path. Over several paths, each column "
    "is a mean.",
}


def loan_schedule(
    projector: Projector, loan: pd.DataFrame, paths: Paths, survived: np.ndarray | None
) -> pd.DataFrame:
    """A row for each quarter in which the `loan`, one opening row, is at risk."""
    (flows,), _ = projector.together(loan.assign(**{WEIGHT: 1.0}), [paths], survived)
    means = flows.means
    ahead = np.arange(1, means.shape[1] + 1)
    at_risk = means[[PREPAID, DEFAULTED, ACTIVE]].sum(axis=0)
    discounts = (1 + projector.discount_rates(loan)[0] / 4) ** -ahead.astype(float)
    with np.errstate(invalid="ignore", divide="ignore"):
        columns = {
            "quarter": ahead,
            "date": [quarter_label(projector.setting.quarter + k) for k in ahead.tolist()],
            "at_risk": at_risk,
            "prepay_hazard": means[PREPAID] / at_risk,
            "default_hazard": means[DEFAULTED] / at_risk,
            "pd": means[DEFAULTED],
            "ead": means[DEFAULTED_BALANCE] / means[DEFAULTED],
            "lgd": means[LOSS] / discounts / means[DEFAULTED_BALANCE],
            "discount_factor": discounts,
            "expected_loss": means[LOSS],
        }
    states = enumerate(projector.payment_states)
    table = pd.DataFrame(columns | {f"share_{state}": flows.by_state[k] for k, state in states})
    covariates = projector.covariates(loan, paths)
    return table[at_risk > 0].join(covariates.drop(columns=table.columns, errors="ignore"))


def schedule_workbook(schedules: pd.DataFrame, notes: Sequence[str] = ()) -> bytes:
    """The schedules with each quarter's loss as a formula too, and each loan's sum of those."""
    from openpyxl import Workbook  # slow to import, and most projections write no schedule
    from openpyxl.utils import get_column_letter

    from hazards.reporting.renderers.excel import add_sheet, saved_workbook

    rows = schedules.reset_index(drop=True)
    rows.insert(rows.columns.get_loc("expected_loss") + 1, "recomputed", np.nan)
    letters = {name: get_column_letter(place) for place, name in enumerate(rows.columns, 1)}
    keys = list(rows.columns[: rows.columns.get_loc("quarter")])
    by_loan = rows.assign(line=rows.index + 2).groupby(keys, sort=False, dropna=False)
    totals = by_loan[["pd", "expected_loss"]].sum().reset_index().assign(recomputed=np.nan)

    book = Workbook()
    book.remove(book.worksheets[0])
    summary, quarters = add_sheet(book, "Loans", totals), add_sheet(book, "Schedule", rows)
    own = letters["recomputed"]
    for line in range(2, len(rows) + 2):
        factors = (f"{letters[name]}{line}" for name in ("pd", "ead", "lgd", "discount_factor"))
        quarters[f"{own}{line}"] = "=" + "*".join(factors)
    for line, (first, last) in enumerate(by_loan["line"].agg(["min", "max"]).to_numpy(), 2):
        summary.cell(line, len(totals.columns), f"=SUM(Schedule!{own}{first}:{own}{last})")
    meanings = [*_MEANINGS.items(), *(("Note", note) for note in notes)]
    add_sheet(book, "Notes", pd.DataFrame(meanings, columns=["Column", "Meaning"]))
    return saved_workbook(book)
