"""A multistate model's roll rates: where each state's loans end a quarter, actual and predicted."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.covariates.payment_states import NEXT_STATE
from hazards.estimators.multistate.outcomes import outcomes_of
from hazards.fitting.fit import Fit
from hazards.formulas.design import level_text
from hazards.reporting.comparison import equation_label
from hazards.reporting.grid import Cell, Number, Row, Span
from hazards.reporting.table import Table
from hazards.results.multistate import EXITS, in_order, opening_states, states_of
from hazards.results.prediction import move_probabilities

_KEYS = ["sample", "origin", "quarter", "destination"]
_UNKNOWN = ""


def count_moves(
    fit: Fit, rows: pd.DataFrame, chosen: BoolArray, weight: FloatArray, sample: str
) -> pd.DataFrame:
    """By `_KEYS`, the `chosen` rows that end there, their weight, and its expected value."""
    rows, weight, fitted = rows[chosen], weight[chosen], states_of(fit)
    seen = map(level_text, rows[NEXT_STATE][rows["event"] == 0].dropna().unique())
    live = in_order({*fitted, *seen})
    places = [_UNKNOWN, *live, *EXITS]
    dates = rows["quarter"] if "quarter" in rows else pd.Series("", rows.index)
    quarter, quarters = pd.factorize(dates, use_na_sentinel=False)
    origin, cells = opening_states(fit, rows).astype(np.int64), len(fitted) * len(quarters)
    cell = origin * len(quarters) + quarter

    predicted = np.zeros((cells, len(places)))
    chances = move_probabilities(fit, rows, np.ones(len(rows), dtype=bool), origin)
    for place, chance in zip([*fitted, *EXITS], chances, strict=True):
        predicted[:, places.index(place)] = np.bincount(cell, weight * chance, cells)
    ended = cell * len(places) + outcomes_of(rows, live) + 1
    levels = [[sample], fitted, [str(one) for one in quarters], places]
    sums = {
        "transitions": np.bincount(ended, minlength=predicted.size),
        "actual": np.bincount(ended, weight, predicted.size),
        "predicted": predicted.ravel(),
    }
    return pd.DataFrame(sums, pd.MultiIndex.from_product(levels, names=_KEYS))


def roll_rates(parts: Sequence[pd.DataFrame]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rates over all quarters, and by quarter, from `count_moves`.

    An exit is always seen, and a survivor's state may not be. Such survivors are spread over the
    live states as the others of their state and quarter are, so that gaps raise no exit's rate.
    If a quarter has no others, its actual rates of those moves are missing, and the whole sample's
    stand in for them in the rates over all quarters.
    """
    moves = pd.concat(parts).groupby(_KEYS).sum().reset_index()
    cell, state = _KEYS[:3], _KEYS[:2]

    def total(values: pd.Series, keys: list[str]) -> pd.Series:
        return values.groupby([moves[key] for key in keys]).transform("sum")

    moves["rows"] = total(moves["transitions"], cell)
    moves["at_risk"] = total(moves["actual"], cell)
    is_known = moves["destination"] != _UNKNOWN
    is_live = is_known & ~moves["destination"].isin(EXITS)
    survivors = moves["actual"] * is_live
    unknown = total(moves["actual"] * ~is_known, cell) * is_live
    in_quarter = survivors / total(survivors, cell)
    in_sample = total(survivors, [*state, "destination"]) / total(survivors, state)

    def spread(shares: pd.Series) -> pd.DataFrame:
        actual = moves["actual"] + (unknown * shares).where(unknown > 0, 0)
        occurs = total(moves["actual"] + moves["predicted"], [*state, "destination"]) > 0
        return moves.assign(actual=actual)[is_known & occurs]

    sums = ["rows", "at_risk", "transitions", "actual", "predicted"]
    # A state that only some partitions saw has no line in the others' quarters.
    overall = spread(in_quarter.fillna(in_sample))
    pooled = overall.groupby([*state, "destination"], as_index=False)[sums].sum()
    whole = moves.groupby(cell)[["rows", "at_risk"]].first().groupby(state).sum()
    pooled = pooled.drop(columns=whole.columns).join(whole, on=state)
    is_blind = overall["actual"].isna().groupby([overall[k] for k in (*state, "destination")]).any()
    pooled["actual"] = pooled["actual"].mask(is_blind.to_numpy())

    by_quarter = spread(in_quarter).query("rows > 0 and quarter != ''")
    keys = [*state, "destination"]
    return _with_rates(pooled, keys, sums), _with_rates(by_quarter, [*keys, "quarter"], sums)


def _with_rates(moves: pd.DataFrame, keys: list[str], sums: list[str]) -> pd.DataFrame:
    ranks = {place: rank for rank, place in enumerate(_places(moves))}
    ordered = moves[[*keys, *sums]].sort_values(
        keys,
        key=lambda own: own.map(ranks) if own.name in ("origin", "destination") else own,
        ignore_index=True,
    )
    return ordered.assign(
        actual_rate=ordered["actual"] / ordered["at_risk"],
        predicted_rate=ordered["predicted"] / ordered["at_risk"],
    )


def _places(moves: pd.DataFrame) -> list[str]:
    return [*in_order({*moves["origin"], *moves["destination"]} - {*EXITS}), *EXITS]


def roll_rate_table(
    rates: Sequence[tuple[str, pd.DataFrame]], notes: Sequence[str] = (), period: str = "quarter"
) -> Table:
    """A panel for each heading and sample, from each heading's `Validation.roll_rates`."""
    places = _places(pd.concat(frame for _, frame in rates))
    body: list[Row] = []
    sections = []
    for heading, frame in rates:
        for sample, of_sample in frame.groupby("sample"):
            sections.append(f"{heading}, {sample}")
            body.append((sections[-1], *[""] * (len(places) + 1)))
            for origin, own in of_sample.groupby("origin", sort=False):
                rows, label = Number(int(own["rows"].iloc[0]), 0), equation_label(str(origin))
                body.append((f"{label}, actual", rows, *_percents(own, "actual_rate", places)))
                body.append((f"{label}, predicted", "", *_percents(own, "predicted_rate", places)))
    meaning = (
        f"Of the loans that begin a {period} in a state, the percent that end it in each state or "
        "exit. Survivors whose state is not known are spread as the others are. In sample, a "
        "logit's constants make the two agree, so judge it out of sample and over time."
    )
    return Table(
        "Roll rates, actual and predicted",
        header=(
            ("", "", Span("To", len(places))),
            ("From", f"Loan-{period}s", *map(equation_label, places)),
        ),
        body=tuple(body),
        notes=(meaning, *notes),
        sections=tuple(sections),
    )


def _percents(moves: pd.DataFrame, column: str, places: Sequence[str]) -> list[Cell]:
    found = dict(zip(moves["destination"], moves[column], strict=True))
    return [Number(found[place], 2, percent=True) if place in found else "" for place in places]
