"""Rolling back-tests: several models from several starts, scored beside a naive forecast."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from hazards.data.ages import CAUSES
from hazards.errors import InputError, listing
from hazards.fitting.covariance import UNADJUSTED_WEIGHTS
from hazards.reporting.table import Table
from hazards.results.stability import STABILITY_COLUMNS
from hazards.validation.backtest import BacktestResult
from hazards.validation.following import (
    RECENT_QUARTERS,
    add_tallies,
    cumulative_shares,
    hazards_by_group,
)
from hazards.validation.tables import (
    ERRORS,
    POOLED,
    annual_rate,
    breakdown_table,
    score_table,
    starting_state_table,
)

NAIVE = "naive"
QUARTERS = 8
"""How many quarters are predicted from each start, unless the user says."""


@dataclass(frozen=True)
class Trial:
    """What is kept of one model's back-test from one start, as plain data that JSON can hold."""

    quarters: dict[str, list[Any]]
    tallies: dict[str, list[Any]]
    recent_hazards: list[float]
    method: list[str]
    left_out: dict[str, int]
    warnings: list[str]
    stability: dict[str, list[Any]]
    by_state: dict[str, list[Any]] = field(default_factory=dict)
    states: dict[str, list[Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, result: BacktestResult) -> Self:
        if np.isnan(result.recent_hazards).any():
            raise InputError(
                f"No loan is at risk in the {RECENT_QUARTERS} quarters before "
                f"{result.quarters['quarter'].iloc[0]}, so there is no naive forecast. Choose "
                "another start."
            )
        return cls(
            quarters=result.quarters.to_dict("list"),
            tallies=result.tallies.to_dict("list"),
            recent_hazards=list(result.recent_hazards),
            method=list(result.method),
            left_out=dict(result.left_out),
            warnings=[warning for warning in result.warnings if warning != UNADJUSTED_WEIGHTS],
            stability=result.stability.replace(np.nan, None).to_dict("list"),
            by_state=result.by_state.replace(np.nan, None).to_dict("list"),
            states=result.states.replace(np.nan, None).to_dict("list"),
        )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RollingBacktest:
    """What the loans did after each start, beside what each model and the naive forecast said.

    Attributes
    ----------
    quarters : DataFrame
        `model`, `start` and the columns of a single back-test, as decimals. The naive forecast is
        the model `naive`.
    breakdown : DataFrame
        By `model`, variable (`by`) and `group`, over all starts: the loan-quarters `at_risk`, and
        the actual and predicted quarterly rates, as decimals.
    labels : dict
        The models' headings in tables.
    title : str
        The caption of its tables.
    assumptions, warnings : tuple of str
        The notes under its tables.
    left_out : dict
        The loans left out, by model, start and reason.
    stability, by_state, states : DataFrame
        Those of each single back-test, by `model` and `start`.
    """

    quarters: pd.DataFrame
    breakdown: pd.DataFrame
    labels: Mapping[str, str]
    title: str = "Rolling back-test"
    assumptions: tuple[str, ...] = ()
    left_out: Mapping[str, int] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    stability: pd.DataFrame = field(default_factory=pd.DataFrame)
    by_state: pd.DataFrame = field(default_factory=pd.DataFrame)
    states: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def scores(self) -> pd.DataFrame:
        """By model and start: the final shares as decimals, and errors in percentage points.

        `cpr_error` is the mean absolute error of the quarterly CPR. `prepaid_error` and
        `defaulted_error` are the absolute errors of the final shares.
        """
        lines = []
        for (model, start), own in self.quarters.groupby(["model", "start"], sort=False):
            line = {"model": model, "start": start, "quarters": len(own)}
            actual_cpr = annual_rate(own["actual_prepay_hazard"])
            predicted_cpr = annual_rate(own["predicted_prepay_hazard"])
            errors = {"cpr_error": (predicted_cpr - actual_cpr).abs().mean()}
            for cause, ended in zip(CAUSES, ("prepaid", "defaulted"), strict=True):
                actual = own[f"actual_{cause}_cumulative"].iloc[-1]
                predicted = own[f"predicted_{cause}_cumulative"].iloc[-1]
                line |= {f"actual_{ended}": actual, f"predicted_{ended}": predicted}
                errors[f"{ended}_error"] = 100 * abs(predicted - actual)
            lines.append(line | errors)
        return pd.DataFrame(lines)

    @property
    def overall(self) -> pd.DataFrame:
        """The score: each model's three errors, as means over the starts."""
        return self.scores.groupby("model", sort=False)[list(ERRORS)].mean()

    @property
    def finding(self) -> str:
        """The result in one sentence."""
        scores = [
            f"{self.labels[model]} {cpr:.2f}, {prepaid:.2f} and {defaulted:.2f}"
            for model, cpr, prepaid, defaulted in self.overall.itertuples()
        ]
        return (
            f"{self.title}: the mean absolute errors of CPR and of the shares prepaid and "
            f"defaulted, in percentage points, are: {'; '.join(scores)}."
        )

    def table(self) -> Table:
        """The errors by start and overall, with the models side by side."""
        notes = (*[POOLED] * (not self.states.empty), *self.assumptions, *self.warnings)
        return score_table(self.title, self.scores, self.labels, notes)

    def breakdown_table(self) -> Table:
        """Actual rates and each model's errors, by incentive, CLTV, credit score and vintage."""
        title = f"{self.title}: errors by group"
        return breakdown_table(title, self.breakdown, self.labels, self.assumptions)

    def state_table(self) -> Table:
        """The shares prepaid and defaulted by starting state, for each model and start."""
        trials = self.by_state.groupby(["model", "start"], sort=False) if len(self.by_state) else ()
        panels = [(f"{self.labels[model]} from {start}", own) for (model, start), own in trials]
        return starting_state_table(self.title, panels, self.assumptions)

    def __repr__(self) -> str:
        return self.table().to_text()

    def _repr_html_(self) -> str:
        return self.table().to_html()


def without_inference(estimator: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Options that give the same estimates, without the errors and tests that no score needs."""
    quick = dict(options)
    if estimator == "mle":
        quick["proportional_hazards"] = False
    if estimator in ("mle", "logit", "cox", "multistate"):
        if not options.get("cluster"):  # a loan that lacks its cluster is left out of the fit
            quick["covariance"] = "unadjusted"
    elif options.get("covariance") == "bootstrap":
        quick["covariance"] = "clustered"
    return quick


def check_comparable(loans_scored: Mapping[str, tuple[str | None, str | None]]) -> None:
    """Refuse models that would not be scored on the same loans. Each has a `where` and weights."""
    if NAIVE in loans_scored:
        raise InputError(f"{NAIVE} is the name of the naive forecast. Rename that model.")
    for position, key in enumerate(("where", "weights")):
        if len({own[position] for own in loans_scored.values()}) > 1:
            raise InputError(
                f"The models {listing(loans_scored)} differ in {key}, so their scores would be of "
                f"different books. Give them the same {key}, or back-test them apart."
            )


def combine(
    trials: Mapping[str, Mapping[str, Trial]], labels: Mapping[str, str], quarters: int
) -> RollingBacktest:
    """The result of trials by model and start. `quarters` is how many each was to predict."""
    frames, breakdowns, left_out = [], [], Counter[str]()
    for model, by_start in trials.items():
        for start, trial in by_start.items():
            frames.append(_named(pd.DataFrame(trial.quarters), model=model, start=start))
            left_out.update({f"{model} from {start}: {k}": n for k, n in trial.left_out.items()})
        total = add_tallies(pd.DataFrame(trial.tallies) for trial in by_start.values())
        breakdowns.append(_named(hazards_by_group(total), model=model))
    first_model = next(iter(trials.values()))
    frames += [_named(_naive(one), model=NAIVE, start=start) for start, one in first_model.items()]

    method = [note for own in trials.values() for trial in own.values() for note in trial.method]
    lengths = {start: len(trial.quarters["quarter"]) for start, trial in first_model.items()}
    cut_short = [
        f"From {start} the data allow only {length} of the {quarters} quarters."
        for start, length in lengths.items()
        if length < quarters
    ]
    return RollingBacktest(
        quarters=pd.concat(frames, ignore_index=True),
        breakdown=pd.concat(breakdowns, ignore_index=True),
        labels={**{model: labels[model] for model in trials}, NAIVE: "Naive"},
        assumptions=(
            "Each model is fitted on the quarters before each start. The loans then at risk are "
            f"projected for {quarters} quarters on the market path that followed, so the errors "
            "are conditional on that path.",
            *dict.fromkeys(method),
        ),
        left_out=dict(left_out),
        stability=_stability(trials),
        by_state=_stacked(trials, "by_state"),
        states=_stacked(trials, "states"),
        warnings=(*cut_short, *_warnings(trials, labels)),
    )


def check_distinct(key: str, names: Collection[str]) -> None:
    """Refuse a list of starts or models that is empty or repeats one."""
    if not names:
        raise InputError(f"{key} is empty. Give at least one.")
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{key} has {twice[0]} twice. Give each once.")


def _stability(trials: Mapping[str, Mapping[str, Trial]]) -> pd.DataFrame:
    lines = [
        (model, start, *line)
        for model, by_start in trials.items()
        for start, trial in by_start.items()
        for line in zip(*(trial.stability[name] for name in STABILITY_COLUMNS), strict=True)
    ]
    table = pd.DataFrame(lines, columns=["model", "start", *STABILITY_COLUMNS])
    return table.astype(dict.fromkeys(STABILITY_COLUMNS[1:], float))


def _stacked(trials: Mapping[str, Mapping[str, Trial]], kind: str) -> pd.DataFrame:
    frames = [
        _named(pd.DataFrame(columns), model=model, start=start)
        for model, by_start in trials.items()
        for start, trial in by_start.items()
        if (columns := getattr(trial, kind))
    ]
    if not frames:
        return pd.DataFrame()
    shares = dict.fromkeys(frames[0].filter(regex="^(actual|predicted)_"), float)
    return pd.concat((frame.astype(shares) for frame in frames), ignore_index=True)


def _named(frame: pd.DataFrame, **names: str) -> pd.DataFrame:
    return frame.assign(**names)[[*names, *frame.columns]]


def _naive(trial: Trial) -> pd.DataFrame:
    """The trial's quarters, with the hazards of the quarters before it as the prediction."""
    frame = pd.DataFrame(trial.quarters)
    hazards = np.outer(trial.recent_hazards, np.ones(len(frame)))
    for cause, hazard, share in zip(CAUSES, hazards, cumulative_shares(hazards), strict=True):
        frame[f"predicted_{cause}_hazard"] = hazard
        frame[f"predicted_{cause}_cumulative"] = share
    return frame


def _warnings(trials: Mapping[str, Mapping[str, Trial]], labels: Mapping[str, str]) -> list[str]:
    """Each model's kinds of warning once, with the first start's figures."""
    givers: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for model, by_start in trials.items():
        for start, trial in by_start.items():
            for warning in trial.warnings:
                givers[model, re.sub(r"[\d.,]", "", warning)].setdefault(start, warning)
    return [_merged(labels[model], list(own.items())) for (model, _), own in givers.items()]


def _merged(label: str, warnings: Sequence[tuple[str, str]]) -> str:
    (start, warning), *others = warnings
    likewise = f" Likewise from {', '.join(other for other, _ in others)}." if others else ""
    return f"{label} from {start}: {warning}{likewise}"
