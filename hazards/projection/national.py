"""A tape's market where the user gives none: the nation's, from the Federal Reserve's history."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Self

import pandas as pd

from hazards.covariates.registry import PRICES, RATE
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, listing
from hazards.house_prices.dispersion import Dispersion
from hazards.projection.frozen import SavedModel
from hazards.projection.results.projected import Disclosures
from hazards.scenarios.supervisory import JOBLESS, MORTGAGE, USUAL_SERIES, Supervisory

_USUAL_DISPERSION = Dispersion(A=0.0, B=0.0025, C=0.0)
_WORDS = {RATE: "mortgage rates", PRICES: "house prices"}


@dataclass(frozen=True)
class NationalMarket:
    """The series that the user did not give, as `frames` of `date` and `value`, with their `lags`.

    They are named as the covariates are. `dispersion` goes with the house prices.
    """

    frames: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    lags: Mapping[str, list[int]] = field(default_factory=dict)
    dispersion: Dispersion = _USUAL_DISPERSION
    disclosures: Disclosures = field(default_factory=Disclosures)

    @classmethod
    def of(
        cls,
        scenarios: Supervisory | None,
        end: int,
        given: Collection[str],
        model: SavedModel | None,
    ) -> Self:
        """`given` names the user's series and loan columns. A named model has no `model`."""
        if scenarios is None:
            if absent := [words for name, words in _WORDS.items() if name not in given]:
                raise InputError(
                    f"The tape needs {' and '.join(absent)}. Give the market's, or the Federal "
                    "Reserve's scenarios with their history, which has the nation's."
                )
            return cls()
        jobless = scenarios.unemployment or USUAL_SERIES
        used = model.derived.sources(model.named) if model else [jobless, f"{jobless}_lag4"]
        lags: dict[str, list[int]] = {RATE: [], PRICES: []}
        for name in used:
            lagged = re.fullmatch(r"(.+)_lag([1-9]\d*)", name)
            lags.setdefault(lagged[1] if lagged else name, []).extend(
                [int(lagged[2])] if lagged else []
            )
        history = scenarios.history_to(end).loc[:end]
        if history.empty:
            raise InputError(f"The history starts after {quarter_label(end)}. Check as_of.")
        history = history.rename(columns={MORTGAGE: RATE, JOBLESS: jobless})
        history[RATE] /= 100
        dates = pd.PeriodIndex(list(map(quarter_label, history.index)), freq="Q").start_time
        frames = {
            name: pd.DataFrame({"date": dates, "value": history[name].to_numpy()})
            for name in lags
            if name in history and name not in given
        }
        national = cls(
            frames,
            {name: sorted(set(lags[name])) for name in frames},
            (model and model.dispersion) or _USUAL_DISPERSION,
        )
        if frames:
            national._disclose(scenarios.start - 1, end, is_fitted=model is not None)
        return national

    def _disclose(self, last: int, end: int, is_fitted: bool) -> None:
        which = listing(_WORDS.get(name, name) for name in self.frames)
        self.disclosures.assumed["market"] = f"the nation's {which}, from the scenarios' history"
        if is_fitted:
            self.disclosures.warn(
                f"Every loan takes the nation's {which} from the scenarios' history. Unless the "
                "model was fitted on those, give it the series that it was fitted on."
            )
        if end > last:
            self.disclosures.warn(
                f"The scenarios' history ends in {quarter_label(last)}, so the nation's {which} "
                f"are held from then to {quarter_label(end)}. Give your own for the time since."
            )
