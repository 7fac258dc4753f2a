"""Back-tests from a user's frames and fits."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import pandas as pd

from hazards.data.ages import RiskWindows
from hazards.data.arguments import check_whole
from hazards.data.quarters import QUARTER_PATTERN
from hazards.errors import InputError, naming
from hazards.estimators.spe.sampling import NOT_DRAWN
from hazards.fitting.fit import Fit
from hazards.house_prices.repeat_sales import HousePriceIndex
from hazards.market.frames import MarketSeries, SeriesLike, Variance
from hazards.options.lattice import TianLattice
from hazards.projection.book import FrameBook, Weights, chosen_variables, chosen_weights, warn_of
from hazards.projection.engine.equations import check_hazard_model
from hazards.projection.scope import frozen_inputs
from hazards.results.prediction import has_types
from hazards.validation import rolling
from hazards.validation.backtest import BacktestResult, backtest_book, check_start
from hazards.validation.hindsight import Estimated, SalesIndex
from hazards.validation.rolling import RollingBacktest, Trial


def backtest(
    fit: Fit | Mapping[str, Fit],
    loans: pd.DataFrame,
    *,
    start: str | Sequence[str],
    quarters: int | None = None,
    rate: SeriesLike,
    house_prices: SeriesLike,
    variance: Variance | None = None,
    series: Mapping[str, SeriesLike] | None = None,
    lattice: TianLattice | None = None,
    groups: Mapping[str, Any] | None = None,
    variables: Mapping[str, str] | None = None,
    censor_at: str | None = None,
    history: pd.DataFrame | None = None,
    weights: Weights = None,
) -> BacktestResult | RollingBacktest:
    """Fit a model again on the quarters before a date, and compare its forecast with the facts.

    The loans at risk in `start` are projected on the rates and prices that came about, with no look
    at what they did. A list of starts or a dict of fits makes a rolling back-test.

    Parameters
    ----------
    fit : Fit or dict
        A hazard model of both causes, or several by name. Its formulas and options are used, and
        not its estimates or hold-out.
    loans : DataFrame
        One row for each loan, as in `build_panel`.
    start : str or list of str
        The first quarter that is predicted, such as `"2015Q1"`, or a list of them.
    quarters : int, optional
        How many are predicted. By default all until the data end, or 8 in a rolling back-test.
    rate, house_prices : DataFrame or MarketSeries
        The mortgage rate, in annual decimals, and the house price index, as in `build_panel`.
    variance : tuple of float, optional
        `(A, B, C)` of a house's variance around the index, as in `build_panel`.
    series, groups, variables : dict, optional
        As in `build_panel`. A fit remembers its own `variables`.
    lattice : TianLattice, optional
        The rate process behind `latpoption`. By default it is estimated before the start.
    censor_at : str, optional
        The last quarter in which loans are followed.
    history : DataFrame, optional
        Monthly records, as `read_history` gives them. A multistate model needs them, and starts
        each loan in its own state. Any model's result then has `by_state`.
    weights : str or False, optional
        The column that weights the actual and predicted rates: by default the fit's, and none if
        False. The model is fitted with its own weights in any case.

    Returns
    -------
    BacktestResult or RollingBacktest
        Either prints as a table, and has the actual and predicted rates in `quarters`. A rolling
        one also has `scores` and `overall`, beside a naive forecast's.

    Examples
    --------
    >>> import hazards
    >>> book = hazards.simulate(300)
    >>> market = {
    ...     "rate": book.rates.rename(columns={"area": "region"}),
    ...     "house_prices": book.house_prices.rename(columns={"area": "metro"}),
    ...     "variance": (0.005, 0.0018, 0),
    ... }
    >>> fit = hazards.fit_mle(book.panel(), prepay="poption", default="pneq")
    >>> result = backtest(fit, book.loans, **market, start="1987Q1", quarters=4)
    >>> result.quarters.filter(like="prepay_cumulative").round(2).tail(1)
       actual_prepay_cumulative  predicted_prepay_cumulative
    3                      0.22                          0.2
    """
    fits, starts = _named_fits(fit), _starts(start)
    is_rolling = not (isinstance(fit, Fit) and isinstance(start, str))
    if quarters is not None:
        check_whole("quarters", quarters, least=1)
    weighting = {name: chosen_weights(own, weights) for name, own in fits.items()}
    options = {name: refit_options(own, weighting[name][0]) for name, own in fits.items()}
    if is_rolling:
        rolling.check_comparable({m: (options[m].get("where"), weighting[m][0]) for m in fits})
    frames = FrameBook.of(
        loans,
        groups,
        censor_at,
        history,
        variables=chosen_variables(fits.values(), variables),
        rate=rate,
        house_prices=house_prices,
        variance=variance,
        series=series,
        lattice=lattice,
    )
    span = RiskWindows.of(frames.loans).span()
    if span is None:
        raise InputError("No loan has a quarter at risk. Check the loans' dates.")
    _, first, last = span
    for one in starts:
        check_start(one, first, last)
    book = frames.book()
    book = replace(book, panel=cache(book.panel))
    frozen = (text for own in fits.values() for text in frozen_inputs(own, book, frames.loans))
    frames.warnings += dict.fromkeys(frozen)
    estimated = Estimated(lattice is None, _sales_indexes(house_prices, variance))

    def run(name: str, own: Mapping[str, Any], start: str, quarters: int | None) -> BacktestResult:
        column, weight_warnings = weighting[name]
        return backtest_book(
            fits[name].estimator,
            own,
            book,
            start=start,
            quarters=quarters,
            last=last,
            weights=column,
            label=name,
            estimated=estimated,
            weight_warnings=weight_warnings,
        )

    result: BacktestResult | RollingBacktest
    if is_rolling:
        quarters = quarters or rolling.QUARTERS
        trials: dict[str, dict[str, Trial]] = {name: {} for name in fits}
        for name, model in fits.items():
            quick = rolling.without_inference(model.estimator, options[name])
            for one in starts:
                with naming(f"{name} from {one}"):
                    trials[name][one] = Trial.of(run(name, quick, one, quarters))
        result = rolling.combine(trials, {name: name for name in fits}, quarters)
    else:
        (name,) = fits
        result = run(name, options[name], starts[0], quarters)
    result = replace(
        result,
        left_out={**frames.left_out, **result.left_out},
        warnings=(*frames.warnings, *result.warnings),
    )
    warn_of(result.warnings)
    return result


def _named_fits(given: Fit | Mapping[str, Fit]) -> dict[str, Fit]:
    fits = list(given.values()) if isinstance(given, Mapping) else [given]
    for fit in fits:
        if not isinstance(fit, Fit):
            raise InputError(
                f"fit is a {type(fit).__name__}. Give a fitted hazard model, or a dictionary of "
                "them by name."
            )
        check_hazard_model(fit)
    names = list(map(str, given)) if isinstance(given, Mapping) else [given.estimator]
    rolling.check_distinct("fit", names)
    return dict(zip(names, fits, strict=True))


def _starts(given: str | Sequence[str]) -> list[str]:
    starts = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for start in starts:
        if not isinstance(start, str) or not re.fullmatch(QUARTER_PATTERN, start):
            raise InputError(f'start is {start!r}. Give a quarter, such as "2015Q1".')
    rolling.check_distinct("start", starts)
    return sorted(map(str, starts))


def _sales_indexes(house_prices: SeriesLike, variance: Variance | None) -> dict[str, SalesIndex]:
    """The repeat-sales indexes among the house prices and their fallbacks."""
    indexes, levels, settings = {}, list[str](), MarketSeries(pd.DataFrame())
    given: SeriesLike | None = house_prices
    while given is not None:
        if isinstance(given, MarketSeries):
            settings = given
        else:  # a plain frame takes the settings of the one above
            settings = replace(settings, frame=given, fallback=None, variance=None)
        index = settings.frame
        if isinstance(index, HousePriceIndex) and index.sales is not None:
            prefix = f"{'.'.join(levels)}:" if levels else ""
            is_stated = settings.variance is not None or (variance is not None and not levels)
            indexes[prefix] = SalesIndex(
                index.sales.copy, index.clean, settings.lag, settings.max_gap, is_stated
            )
        given = settings.fallback
        levels.append("fallback")
    return indexes


def refit_options(fit: Fit, weights: str | None) -> dict[str, Any]:
    """The fit's own options or, if it was saved without any, those that it shows.

    `weights` is the column of a weighted fit that was saved without its name.
    """
    if fit.options:
        return dict(fit.options)
    formulas: dict[str, Any] = {cause: design.formula for cause, design in fit.designs.items()}
    if fit.estimator == "cox" and NOT_DRAWN not in fit.left_out:
        return formulas | {"max_rows": int(fit.statistics["rows"])}
    weighted = fit.statistics.get("weighted")
    if fit.estimator == "mle" and not has_types(fit) and (weights or not weighted):
        covariance, _, cluster = fit.covariance.partition(" by ")
        return formulas | {
            "covariance": covariance,
            "cluster": None if cluster in ("", "loan") else cluster,
            "weights": weights if weighted else None,
        }
    raise InputError(
        "This fit was saved by a release that did not keep its cells, seed or weights, so it "
        "cannot be fitted again as it was. Fit the model anew, and back-test that fit."
    )
