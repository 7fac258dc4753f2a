"""Our reading of the Federal Reserve's first-lien model, along history on Freddie Mac's loans.

usage: python benchmarks/check_federal_reserve.py SAMPLES hpi_at_state.csv ststdsadata.xlsx HISTORY

SAMPLES is the folder `Sample_Parquets` of github.com/mrsousaa/FannieMae_DataAssessment_2023, which
has Freddie Mac's yearly samples with each loan's worst delinquency to 2022. The others are FHFA's,
the BLS's and the Federal Reserve's historic domestic table. None is in this repository.

Each loan with an even serial number is projected from its origination to 2022Q2, along its state's
prices and unemployment. Unlike a projection, this keeps the terms of the vintages from 2009 on.
Unemployment's change is 0 from 2020, when forbearance broke its link with default.
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import target

import hazards
from hazards.covariates.payment_states import STATE
from hazards.covariates.registry import PRICES, RATE
from hazards.market.frames import market_from_frames
from hazards.projection.engine.first_lien import YIELD_CURVE, FirstLienProjector, first_lien_fit
from hazards.projection.engine.flows import DEFAULTED
from hazards.projection.engine.opening import AREA, OPENING, WEIGHT, Setting
from hazards.published import federal_reserve_2025 as model
from hazards.scenarios.paths import Paths
from hazards.scenarios.supervisory import TEN_YEAR

REFERENCE = {2000: 3.3, 2003: 7.4, 2005: 12.4, 2006: 17.6, 2007: 20.7, 2008: 12.2, 2009: 3.2}
REFERENCE |= {2012: 3.5, 2015: 2.2}
"""The percent predicted by an earlier, separate program, which kept original LTVs over 125%."""
LAST, PANDEMIC = 4 * 2022 + 1, 4 * 2020


@dataclass(frozen=True, kw_only=True)
class AlongHistory(FirstLienProjector):
    """Each state follows its own series."""

    def _changes(self, block, paths):
        start, market = self.setting.quarter, self.market

        def since(series):
            values = series.window(start, LAST)
            return values[:, 1:], values[:, :1]

        prices, first_prices = since(market.house_prices)
        jobless = np.subtract(*since(market.series[self.unemployment]))
        states = pd.DataFrame({"state": market.house_prices.areas})
        jobless = jobless[market.series[self.unemployment].locate(states)]
        return {
            PRICES: np.log(prices / first_prices)[block.areas],
            self.unemployment: jobless[block.areas],
            RATE: 100 * np.subtract(*since(market.rate))[:1],
            YIELD_CURVE: np.subtract(*since(market.series[YIELD_CURVE]))[:1],
        }

    def _scores(self, block, covariates):
        change = covariates["unemployment_change"] * (covariates["quarter"] < PANDEMIC)
        scores = super()._scores(block, {**covariates, "unemployment_change": change})
        scores[0] += model.LATER_VINTAGES.get(min(self.setting.quarter // 4, 2012), 0)
        return scores


def read_sample(folder: Path, year: int) -> pd.DataFrame:
    raw = pd.read_parquet(folder / f"sample_{year}.parquet")
    raw = raw[(raw["LoanSeqNumber"].str[-1].astype(int) % 2 == 0) & (raw["OrigLTV"] != 999)]
    first_payment = 12 * (raw["FirstPaymentDate"] // 100) + raw["FirstPaymentDate"] % 100 - 1
    loans = {
        "loan_id": raw["LoanSeqNumber"],
        "sample": year,
        "made": (first_payment - 2) // 3,
        "origination_date": (first_payment - 2 - 12 * 1970).to_numpy().astype("datetime64[M]"),
        "note_rate": raw["OrigInterestRate"] / 100,
        "term_months": raw["OrigLoanTerms"],
        "amount": raw["OrigUPB"].astype(float),
        "ltv": raw["OrigLTV"] / 100,
        "fico": raw["CreditScore"].where(raw["CreditScore"].between(300, 850)),
        "units": raw["NumberOfUnits"].mask(raw["NumberOfUnits"] == 99),
        "occupancy": raw["OccupancyStatus"].mask(raw["OccupancyStatus"] == "9"),
        "channel": raw["Channel"].mask(raw["Channel"] == "9"),
        "state": raw["PropertyState"],
        "actual": 100.0 * (raw["CurrentLoanDelinquincyStatus_fix"] >= 6),
    }
    return pd.DataFrame(loans)[raw["CurrentLoanDelinquincyStatus_fix"].notna()]


def predicted(loans: pd.DataFrame, market) -> pd.Series:
    """The percent chance of default of loans that were made in one quarter."""
    made = int(loans["made"].iloc[0])
    setting, quarters = Setting(deviations=np.empty((0, 0)), quarter=made), LAST - made
    projector = AlongHistory(
        first_lien_fit(), setting, 0.0, market=market, unemployment="unemploy", quarters=quarters
    )
    rows = loans.assign(age=0, **{STATE: "current", WEIGHT: 1.0, OPENING: loans["amount"]})
    _, results = projector.together(rows, [Paths(np.zeros((quarters, 1)), {}, {})])
    return pd.Series(100 * results[0, :, DEFAULTED], loans.index)


def compared(loans: pd.DataFrame, by) -> pd.DataFrame:
    groups = loans.groupby(by, observed=True)
    table = groups[["predicted", "actual"]].mean().assign(loans=groups.size())
    return table.assign(ratio=table["predicted"] / table["actual"])


def main(samples: str, index_file: str, unemployment_file: str, history_file: str) -> None:
    loans = pd.concat([read_sample(Path(samples), year) for year in REFERENCE], ignore_index=True)
    history = pd.read_csv(history_file)
    dates = pd.PeriodIndex(history["Date"].str.replace(" ", ""), freq="Q").to_timestamp()
    ten_year, bills = history["10-year Treasury yield"], history["3-month Treasury rate"]
    national = {TEN_YEAR: ten_year, YIELD_CURVE: ten_year - bills}
    series = {name: pd.DataFrame({"date": dates, "value": own}) for name, own in national.items()}
    market = market_from_frames(
        loans.assign(end_date=pd.Timestamp("2022-06-01")),
        rate=pd.DataFrame({"date": dates, "value": history["Mortgage rate"] / 100}),
        house_prices=hazards.read_house_prices(index_file, by="state"),
        variance=(0, 0.0025, 0),
        series={"unemploy": hazards.read_series(unemployment_file, by="state"), **series},
    )
    loans[AREA] = market.house_prices.locate(loans)
    loans = loans[(loans[AREA] >= 0) & (loans["made"] < LAST)].copy()  # the states, and DC
    loans["predicted"] = pd.concat(predicted(own, market) for _, own in loans.groupby("made"))

    by_vintage = compared(loans, "sample").assign(reference=pd.Series(REFERENCE))
    crisis = loans[loans["sample"].between(2005, 2008)]
    by_state = compared(crisis, "state").sort_values("actual", ascending=False)
    bands = [pd.cut(crisis["ltv"], [0, 0.6, 0.8, 2]), pd.cut(crisis["fico"], [0, 679, 739, 850])]
    tables = {
        "Percent ever 180 days late, by vintage": by_vintage,
        "2005-08, by LTV and score": compared(crisis, bands),
        "2005-08, the highest and lowest states": by_state.iloc[np.r_[:5, -3:0]],
    }
    for title, table in tables.items():
        print(f"\n{title}\n{table.round(2).to_string()}")
    recent = pd.concat(read_sample(Path(samples), year) for year in range(2019, 2023))
    print(f"\n2019-22: the 10th percentile of fico is {recent['fico'].quantile(0.1):g},", end=" ")
    print(f"and the 90th of LTV is {recent['ltv'].quantile(0.9):g}")
    target("Correlation across states", by_state["predicted"].corr(by_state["actual"]), least=0.9)


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    main(*sys.argv[1:])
