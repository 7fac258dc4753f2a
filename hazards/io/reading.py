"""The public readers: a path and a study's keys in, and what the library's functions take out."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeVar
from warnings import warn

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import union_categoricals
from pydantic import BaseModel, ValidationError

from hazards.data.arguments import check_choice, check_frame
from hazards.data.quarters import month_of, quarter_label, quarter_number
from hazards.data.rows import require_columns
from hazards.errors import DataWarning, InputError
from hazards.house_prices.repeat_sales import repeat_sales_index
from hazards.io.files import Log, find_files
from hazards.io.loans.history import HistoryFile
from hazards.io.loans.selection import BY_WHERE
from hazards.io.loans.whole import agency_loans, table_loans
from hazards.io.market.series import read_observations, read_rates, read_sales
from hazards.io.merging import ID, merge_rows, read_merged, report_matches
from hazards.io.options import (
    Fallback,
    History,
    HousePrices,
    Loans,
    Merge,
    Rate,
    ReadyPanel,
    ScenarioFile,
    Series,
    SeriesFile,
)
from hazards.io.panel.partitions import plan_panel, read_partitions, summarise_panel
from hazards.io.panel.survey import survey_panel
from hazards.io.scenarios import forecast_rows, numbered_rows, read_supervisory
from hazards.market.frames import MarketSeries
from hazards.market.observations import Observations
from hazards.market.options import TIMING
from hazards.panel.loan_table import by_reason
from hazards.panel.records import FLAGS, FORECLOSED, IS_PAYOFF, UNKNOWN
from hazards.scenarios.forecast import Forecast, forecast_from_rows
from hazards.scenarios.stated import LABELS, paths_from_rows
from hazards.scenarios.supervisory import HEADINGS, FedScenarios
from hazards.settings import explain

FilePath = str | PathLike[str]
Options = TypeVar("Options", bound=BaseModel)

_ASKED_FOR = (BY_WHERE, "before start", "in another area")
"""The reasons for leaving out a row that need no warning."""
_OF_A_STUDY = re.compile(r", which is relative to the study file| in the study(?=:)")


def read_loans(
    path: FilePath, *, products: Literal["fixed_rate", "all"] = "fixed_rate", **keys: Any
) -> pd.DataFrame:
    """A loan table, or Freddie Mac's or Fannie Mae's downloads, with one row for each loan.

    Parameters
    ----------
    path : str or Path
        A file, a folder or a glob. Tables may be text, Parquet, Excel, Stata or SAS.
    products : {"fixed_rate", "all"}
        Panels and projections take an agency's fixed-rate loans. "all" adds the adjustable-rate
        and interest-only ones, with `product` and `margin`, as a study's transitions have them.
    **keys : dict
        Those of a study's `[loans]`: `format` ("table", "freddie" or "fannie"), `where`,
        `censor_at` and `invalid` ("stop" or "drop"). For a table, `columns`, `units`, `statuses`,
        `types`, `sheet`, `encoding`, `decimal` and `day_first`, and `as_of` if it is a tape of
        live loans. For an agency, `default` and `forbearance`.

    Returns
    -------
    DataFrame
        `loan_id`, `origination_date`, `end_date`, `status`, `note_rate`, `term_months`, `ltv` and
        any further columns. The rate and the LTV are decimals. `.attrs["left_out"]` counts the
        loans that are left out, by reason, and `.attrs["notes"]` says how each file was read.
        A tape keeps its date in `.attrs["as_of"]`, and for `project`'s reconciliation the balances
        of any loans that are left out. It keeps the loans that `project` lists, such as ARMs.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from hazards import simulate
    >>> table = simulate(200, seed=1).loans
    >>> table["Coupon"] = 100 * table.pop("note_rate")
    >>> with TemporaryDirectory() as folder:
    ...     table.to_csv(f"{folder}/loans.csv", index=False)
    ...     loans = read_loans(f"{folder}/loans.csv", columns={"note_rate": "Coupon"})
    >>> loans[["loan_id", "status", "note_rate"]].head(2)
         loan_id   status  note_rate
    0  L00000001  prepaid      0.165
    1  L00000002  prepaid      0.125

    For an agency's downloads, or a tape::

        read_loans("downloads/", format="freddie", default="90_days")
        read_loans("tape.csv", as_of="2023-12")
    """
    check_choice("products", products, ("fixed_rate", "all"))
    if "history" in keys:
        raise InputError(
            "Read history with hazards.read_history, and give it to build_transitions or project."
        )
    spec = _checked(Loans, path, keys)
    if spec.format == "table" and products == "all":
        raise InputError('products is for format="freddie" or "fannie". Remove it.')
    with _logged("Loans") as log:
        if spec.format == "table":
            loans = table_loans(spec, log)
        else:
            loans, _ = agency_loans(spec, log, all_products=products == "all", with_history=False)
    defined = loans.attrs if spec.format == "table" else {"default": spec.default}
    return _described(loans, log, format=spec.format, censor_at=spec.censor_at, **defined)


def read_history(path: FilePath, **keys: Any) -> pd.DataFrame:
    """Loans' monthly payment status, for the `history` of `build_panel`, `project` and others.

    Parameters
    ----------
    path : str or Path
        A file, a folder or a glob: tables of `loan_id`, `month`, `delinquency` and optionally
        `balance`, `forbearance` and `modified`, or an agency's downloads.
    **keys : dict
        For tables, those of a study's `[loans.history]`: `columns`, `sheet`, `encoding`,
        `decimal` and `day_first`. For downloads, `format` and the other keys of `read_loans`.
        For both, `censor_at` and `invalid`. With `invalid="drop"`, `build_transitions` too counts
        the records that do not suit their loans, and does not refuse them.

    Returns
    -------
    DataFrame
        `loan_id`, `month`, `balance` and `delinquency`, whose ordered categories are the missed
        payments, "0", "1" and so on, and then "foreclosure". An agency's has the loans of every
        product, and `is_payoff`. `forbearance` and `modified` are true or false, where the files
        have them. `.attrs["left_out"]` counts a table's records that are left out, or an agency's
        loans.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> months = ["2023-01", "2023-02", "2023-03"]
    >>> table = pd.DataFrame({"loan_id": "a", "month": months, "delinquency": ["0", "1", "FC"]})
    >>> with TemporaryDirectory() as folder:
    ...     table.to_csv(f"{folder}/history.csv", index=False)
    ...     history = read_history(f"{folder}/history.csv")
    >>> history["delinquency"].tolist()
    ['0', '1', 'foreclosure']

    An agency's downloads hold both the loans and their history::

        loans = read_loans("downloads/", format="freddie", products="all")
        history = read_history("downloads/", format="freddie")
    """
    is_table = keys.get("format", "table") == "table"
    shared: dict[str, Any] = {
        key: keys.pop(key) for key in ("format", "invalid", "censor_at") if key in keys
    }
    spec = _checked(Loans, path, shared if is_table else shared | keys)
    with _logged("Records" if is_table else "Loans") as log:
        if is_table:
            parts = list(_table_records(_checked(History, path, keys), spec.invalid == "drop", log))
        else:
            _, tables = agency_loans(spec, log, all_products=True, with_history=True)
            parts = list(map(_agency_records, tables))
    records = _joined(parts)
    if spec.censor_at:
        records = records[records["month"] // 3 <= quarter_number(spec.censor_at)]
    counts, codes = np.unique(records["delinquency"], return_inverse=True)
    labels = ["foreclosure" if count == FORECLOSED else str(count) for count in counts]
    status = pd.Categorical.from_codes(codes, labels, ordered=True)
    months = (records["month"].to_numpy() - 12 * 1970).astype("datetime64[M]")
    history = records.reset_index(drop=True).assign(
        month=months.astype("datetime64[ns]"),
        delinquency=status.remove_categories(str(UNKNOWN)) if UNKNOWN in counts else status,
    )
    return _described(history, log, invalid=spec.invalid)


def read_panel(path: FilePath, **keys: Any) -> pd.DataFrame:
    """A ready panel, with one row for each loan and period at risk, for the estimators.

    Parameters
    ----------
    path : str or Path
        A file, a folder or a glob, with `loan_id`, `age`, `event` and covariates, in any order.
    **keys : dict
        Those of a study's `[panel]`: `columns`, `events`, `types`, `period` ("quarter" or
        "month"), `start`, `invalid`, `sheet`, `encoding`, `decimal` and `day_first`.

    Returns
    -------
    DataFrame
        `loan_id`, `age`, `event` (0 for no exit, 1 for prepaid, 2 for defaulted) and the
        covariates, by loan and age, with start-stop rows expanded. `.attrs["period"]` becomes a
        fit's `period`. `merge_file` keeps it, but pandas' merge does not. `.attrs["left_out"]`
        counts the duplicate rows that are dropped.

    Examples
    --------
    Two rows in start-stop form, for loans that are first seen at age 2:

    >>> from tempfile import TemporaryDirectory
    >>> table = pd.DataFrame({"loan_id": ["a", "b"], "entry": 2, "age": [5, 3], "event": [2, 1]})
    >>> with TemporaryDirectory() as folder:
    ...     table.to_csv(f"{folder}/rows.csv", index=False)
    ...     panel = read_panel(f"{folder}/rows.csv", start="entry")
    >>> panel[["loan_id", "age", "event"]]
      loan_id  age  event
    0       a    3      0
    1       a    4      0
    2       a    5      2
    3       b    3      1
    """
    spec = _checked(ReadyPanel, path, keys)
    with _logged("Rows") as log:
        surveys = [survey_panel(file, spec) for file in find_files(spec.path, "panel.path")]
        plans = plan_panel(surveys, spec, log)
        partitions = read_partitions(spec, surveys, plans, lambda rows, _: {"rows": rows}, map)
        summarise_panel(partitions, spec, log)
    panel = _joined([partition["rows"] for partition in partitions])
    panel = panel.sort_values(["loan_id", "age"], ignore_index=True)
    return _described(panel, log, period=spec.period)


def merge_file(rows: pd.DataFrame, path: FilePath, **keys: Any) -> pd.DataFrame:
    """Loans or a panel with the columns of a file of your own. No row is dropped or moved.

    Parameters
    ----------
    rows : DataFrame
        A loan table or a panel. Merge by loan into the loans, so that projections have the columns.
    path : str or Path
        A file, a folder or a glob, with one row for each loan, or for each loan and quarter.
    **keys : dict
        Those of a study's `[merge.NAME]`. `on` is the file's column of loan ids, by default
        `loan_id`. `date` is its column of dates, which are matched to a panel's `quarter`.
        `columns` lists the headings to take, or names them as in `{"score": "Credit Score"}`.
        Also `types`, `sheet`, `encoding`, `decimal` and `day_first`.

    Returns
    -------
    DataFrame
        A copy with the new columns, missing where there is no match. `.attrs["matches"]` counts
        the matches and the file's unused rows. A low or uneven match rate gives a warning.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> loans = pd.DataFrame({"loan_id": ["a", "b"], "ltv": [0.8, 0.95]})
    >>> scores = pd.DataFrame({"Loan Number": ["b", "a"], "Credit Score": [640, 720]})
    >>> with TemporaryDirectory() as folder:
    ...     scores.to_csv(f"{folder}/scores.csv", index=False)
    ...     merge_file(loans, f"{folder}/scores.csv", on="Loan Number")
      loan_id   ltv  credit_score
    0       a  0.80         720.0
    1       b  0.95         640.0
    """
    rows, spec = check_frame("rows", rows), _checked(Merge, path, keys)
    require_columns(["loan_id"], rows.columns, "A merge")
    with _logged() as log:
        table, account = read_merged(spec, "merge", log), Log(Counter(), log.notes, log.warnings)
        merged, match = merge_rows(rows, table, "merge")
        report_matches([match], spec, "merge", len(table), table[ID][0], account)
    notes = [*rows.attrs.get("notes", ()), *log.notes]
    merged.attrs = {**rows.attrs, "notes": notes, "matches": dict(account.ledger)}
    return merged


def read_rate(path: FilePath, **keys: Any) -> MarketSeries:
    """The market's mortgage rate, for the `rate` of `build_panel`, `project` and `backtest`.

    Parameters
    ----------
    path : str or Path
        A file, a folder or a glob: FRED's or Freddie Mac's download, or a table of dates and rates.
    **keys : dict
        Those of a study's `[market.rate]`: the keys of `read_series`, `units` ("percent" or
        "decimal"), and `fifteen_year`, a dictionary of the same keys with its own `path` or
        `columns`, and `max_term_months`.

    Returns
    -------
    MarketSeries
        Its `frame` has the rates as observed, in annual decimals.

    Examples
    --------
    A file in FRED's layout, in percent:

    >>> from tempfile import TemporaryDirectory
    >>> weeks = pd.date_range("2024-01-04", periods=3, freq="7D")
    >>> table = pd.DataFrame({"observation_date": weeks, "MORTGAGE30US": [6.5, 6.75, 7.0]})
    >>> with TemporaryDirectory() as folder:
    ...     table.to_csv(f"{folder}/MORTGAGE30US.csv", index=False)
    ...     rate = read_rate(f"{folder}/MORTGAGE30US.csv")
    >>> rate.frequency, rate.frame["value"].round(4).tolist()
    ('weekly', [0.065, 0.0675, 0.07])
    """
    spec = _checked(Rate, path, keys)
    with _logged() as log:
        rate, short_rate = read_rates(spec, "rate")
        further: dict[str, Any] = {}
        if short_rate and spec.fifteen_year:
            further["fifteen_year"] = _series(short_rate, spec.fifteen_year, log)
            further["max_term_months"] = spec.fifteen_year.max_term_months
        return _series(rate, spec, log, lags=spec.lags, **further)


def read_house_prices(path: FilePath | None = None, **keys: Any) -> MarketSeries:
    """A house price index, for the `house_prices` of `build_panel`, `project` and `backtest`.

    Parameters
    ----------
    path : str or Path, optional
        A published index, such as FHFA's, Case-Shiller's or Zillow's, or a table of levels.
    **keys : dict
        Those of a study's `[market.house_prices]`: the keys of `read_series` but `lags`;
        `variance`, as (A, B, C), unless `build_panel` is given it; and `fallback`, a dictionary of
        the same keys with its own `path`. In place of `path`, `sales` names house sales from which
        a repeat-sales index is estimated, with `start` and `clean`.

    Returns
    -------
    MarketSeries
        Its `frame` has the levels as published, or is the result of `repeat_sales_index`.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> table = pd.DataFrame({"state": "Ohio", "date": ["2020Q1", "2020Q2"], "value": [100, 102]})
    >>> with TemporaryDirectory() as folder:
    ...     table.to_csv(f"{folder}/hpi.csv", index=False)
    ...     index = read_house_prices(f"{folder}/hpi.csv", by="state", variance=(0, 0.0025, 0))
    >>> index.frame
      state       date  value
    0    OH 2020-01-01  100.0
    1    OH 2020-04-01  102.0

    With a fallback, or from sales::

        by_state = {"path": "hpi_at_state.csv", "by": "state"}
        read_house_prices("hpi_at_metro.csv", by="msa", fallback=by_state)
        read_house_prices(sales="sales.csv", by="metro")
    """
    spec = _checked(HousePrices, path, keys)
    with _logged("Sales") as log:
        return _index(spec, "house_prices", log)


def read_series(path: FilePath, **keys: Any) -> MarketSeries:
    """A further market series, such as unemployment, for the `series` of `build_panel`.

    Parameters
    ----------
    path : str or Path
        A file, a folder or a glob, such as the BLS's table of states or FRED's file for each.
    **keys : dict
        Those of a study's `[market.series.NAME]`. `by` names the loans' column of areas, or `area`
        one area for all. `lag`, `lags`, `max_gap` and `extend` are in quarters, as in
        `MarketSeries`. `select`, `columns`, `sheet`, `encoding`, `decimal` and `day_first` settle
        what the file leaves open.

    Returns
    -------
    MarketSeries
        Its `frame` has `date`, `value` in the file's own units, and any areas.
        `frame.attrs["notes"]` says how each file was read.

    Examples
    --------
    A file in FRED's layout, whose headings name the states:

    >>> from tempfile import TemporaryDirectory
    >>> months = ["2020-01-01", "2020-02-01"]
    >>> table = pd.DataFrame({"DATE": months, "CAUR": [4.0, 4.5], "TXUR": [3.0, 3.5]})
    >>> with TemporaryDirectory() as folder:
    ...     table.to_csv(f"{folder}/states.csv", index=False)
    ...     unemploy = read_series(f"{folder}/states.csv", by="state", lags=[4])
    >>> unemploy.frame.groupby("state")["value"].mean().to_dict()
    {'CA': 4.25, 'TX': 3.25}
    """
    spec = _checked(Series, path, keys)
    with _logged() as log:
        observations = read_observations(spec, spec.path, "other", "series")
        return _series(observations, spec, log, lags=spec.lags)


def read_scenarios(path: FilePath, **keys: Any) -> pd.DataFrame | Forecast | FedScenarios:
    """Stated paths of the market, for the `scenarios` of `project`.

    Parameters
    ----------
    path : str or Path
        A table of `quarter` (1, 2, ...), `market_rate` and `house_price_growth`; or a forecast,
        with `date` (2024Q1, ...) in place of `quarter`. Or, with `history`, the Federal Reserve's
        scenarios: a file, a folder, a glob or a zip archive.
    **keys : dict
        Those of a projection's `scenarios` in a study: `history`, the path of the Federal Reserve's
        historic domestic table; `unemployment`, `reversion` and `house_price_scale`, as in
        `Forecast` and `FedScenarios`; `sheet`, `encoding`, `decimal` and `day_first`.

    Returns
    -------
    DataFrame, Forecast or FedScenarios
        A frame of the file's columns if its quarters are numbered, a `Forecast` if they are dated,
        and `FedScenarios` if there is a `history`.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> table = pd.DataFrame({"quarter": [1, 2], "market_rate": 0.06, "house_price_growth": -0.1})
    >>> with TemporaryDirectory() as folder:
    ...     table.to_csv(f"{folder}/slump.csv", index=False)
    ...     slump = read_scenarios(f"{folder}/slump.csv")
    >>> slump["house_price_growth"].tolist()
    [-0.1, -0.1]

    For the Federal Reserve's files::

        read_scenarios("2024_*.csv", history="2024_historic.csv")
    """
    spec = _checked(ScenarioFile, path, keys)
    options: dict[str, Any] = {
        "unemployment": spec.unemployment,
        "reversion": spec.reversion.model_dump(exclude_unset=True),
        "house_price_scale": spec.house_price_scale,
    }
    with _logged() as log:
        if spec.history is None and (dated := forecast_rows(spec)):
            rows, fields = dated
            forecast_from_rows(rows, fields.file, fields.refuse, spec)  # refuses by the line
            log.warnings += fields.table.warnings
            return Forecast(rows.assign(date=rows["date"].map(quarter_label)), **options)
        if spec.history is None:
            rows, fields = numbered_rows(spec, None)
            paths_from_rows(rows, 1, fields.file, fields.refuse)  # refuses a value by its line
            log.warnings += fields.table.warnings
            absent = [name for name in LABELS if name not in fields.columns]
            return rows.drop(columns=absent).reset_index(drop=True)
        tables = read_supervisory(spec, spec.history)
    return FedScenarios(
        _as_published(dict(tables.scenarios)),
        history=_as_published({"Actual": tables.history}),
        **options,
    )


def _checked(options: type[Options], path: FilePath | None, keys: dict[str, Any]) -> Options:
    if not isinstance(path, str | PathLike | None):
        raise InputError(f"path is a {type(path).__name__}. Name one file, a folder or a glob.")
    try:
        return options.model_validate(keys if path is None else {"path": Path(path), **keys})
    except ValidationError as error:
        raise InputError(explain(error, options)) from None


@contextmanager
def _logged(units: str = "") -> Iterator[Log]:
    """A log whose warnings, and whose ledger of these `units`, reach the reader's caller."""
    log = Log()
    try:
        yield log
    except InputError as error:
        raise InputError(_OF_A_STUDY.sub("", str(error))) from None
    if unasked := Counter({why: n for why, n in log.ledger.items() if n and why not in _ASKED_FOR}):
        log.warnings.append(f"{units} left out: {by_reason(unasked)}.")
    for message in dict.fromkeys(log.warnings):
        warn(message, DataWarning, stacklevel=4)


def _described(frame: pd.DataFrame, log: Log, **settings: str | None) -> pd.DataFrame:
    """The frame with what later steps need to know, as plain data that a Parquet file keeps."""
    frame.attrs = {"left_out": dict(+log.ledger), "notes": log.notes, **settings}
    return frame


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Frames with the same columns, one after another. Categories stay categories, sorted."""
    columns = {}
    for name, first in parts[0].items():
        pieces = [part[name] for part in parts]
        if isinstance(first.dtype, pd.CategoricalDtype):
            texts = [one.cat.set_categories(one.cat.categories.astype(object)) for one in pieces]
            columns[name] = union_categoricals(texts, sort_categories=True)
        else:
            columns[name] = np.concatenate(pieces)
    return pd.DataFrame(columns, copy=False)


def _table_records(spec: History, drop: bool, log: Log) -> Iterator[pd.DataFrame]:
    files = [HistoryFile(path, spec, drop) for path in find_files(spec.path, "loans.history")]
    absent = [name for name in FLAGS if not any(name in file.flags for file in files)]
    for file in files:
        yield from (rows.drop(columns=["line", *absent]) for rows in file.records())
        log.ledger["an unreadable value"] += file.dropped
        log.notes += dict.fromkeys([*file.table.notes, *file.notes])
        log.warnings += [*file.table.warnings, *file.warnings]


def _agency_records(history: pa.Table) -> pd.DataFrame:
    records = history.to_pandas(date_as_object=False).rename(columns={"prepaid": IS_PAYOFF})
    ids = records["loan_id"].cat.remove_unused_categories()
    return records.assign(loan_id=ids, month=month_of(records["month"]))


def _series(observed: Observations, spec: SeriesFile, log: Log, **settings: Any) -> MarketSeries:
    log.warnings += observed.warnings
    frame = observed.frame[["date", "value"]].copy()
    if spec.by is not None:
        name = "area" if spec.by in ("date", "value", "std_error") else spec.by
        frame.insert(0, name, observed.frame["area"])
    frame.attrs["notes"] = observed.notes
    timing = spec.model_dump(include={"by", *TIMING})
    return MarketSeries(frame, frequency=observed.frequency, **timing, **settings)


def _index(spec: HousePrices | Fallback, key: str, log: Log) -> MarketSeries:
    """An index with its fallbacks."""
    settings: dict[str, Any] = {
        "variance": spec.variance and spec.variance.model_dump(),
        "fallback": spec.fallback and _index(spec.fallback, f"{key}.fallback", log),
    }
    if spec.path is not None:
        observed = read_observations(spec, spec.path, "house_prices", key)
        return _series(observed, spec, log, **settings)
    assert isinstance(spec, HousePrices)
    sales = read_sales(spec, key)
    log.warnings += sales.warnings
    log.ledger.update(sales.left_out)
    index = repeat_sales_index(sales.frame, clean=spec.clean)
    return MarketSeries(index, **spec.model_dump(include={"by", *TIMING}), **settings)


def _as_published(scenarios: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Scenarios by quarter as one table, under the Federal Reserve's headings."""
    rows = pd.concat(scenarios, names=["scenario", "date"]).reset_index()
    rows["date"] = rows["date"].map(quarter_label)
    return rows.rename(columns={name: headings[0] for name, headings in HEADINGS.items()})
