"""`hazards.project`: a projection from frames, and its result."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from pydantic import ValidationError

from hazards.covariates.registry import PRICES, RATE
from hazards.data.arguments import check_choice, check_frame, check_whole
from hazards.errors import InputError
from hazards.fitting.driver import as_plain_data
from hazards.fitting.fit import Fit
from hazards.market.frames import MarketSeries, SeriesLike, Variance
from hazards.options.lattice import TianLattice
from hazards.panel.loan_table import reading_of
from hazards.projection import frozen
from hazards.projection.book import (
    FrameBook,
    Weights,
    chosen_variables,
    chosen_weights,
    tape_quarter,
    warn_of,
)
from hazards.projection.engine.equations import check_hazard_model
from hazards.projection.first_lien import first_lien_book
from hazards.projection.live_loans import with_horizon
from hazards.projection.national import NationalMarket
from hazards.projection.options import (
    ACTIVE_ONLY,
    CALIBRATED,
    COMPARABLE,
    FEDERAL_RESERVE,
    NAMED_MODELS,
    NO_TREES_ON_PATHS,
    PATHS,
    PUBLISHED,
    Options,
    is_saved_fit,
)
from hazards.projection.results.projected import Projected
from hazards.projection.results.schedules import schedule_workbook
from hazards.projection.results.tables import projection_tables
from hazards.projection.run import project_run
from hazards.projection.saved_run import (
    LOANS_FILE,
    STATES_FILE,
    Basis,
    Run,
    ids_as_text,
    read_run,
    weighted_losses,
)
from hazards.reporting.table import Table
from hazards.scenarios.forecast import Forecast, dated_from_frames
from hazards.scenarios.stated import StatedPaths, paths_from_frame
from hazards.scenarios.supervisory import FedScenarios, supervisory_from_frames
from hazards.settings import explain, last_day

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ProjectionResult(Projected):
    """What `project` returns. It prints as its tables, and shows them in Jupyter.

    Probabilities and rates are decimals, and losses are present values. Each frame is that of a
    study's file, less its column `projection`. One that does not apply is empty.

    Attributes
    ----------
    cases : DataFrame
        By case: `prepay_probability`, `default_probability` and `loss_per_million` of opening
        balance, with their Monte Carlo errors, percentiles over paths and 95% intervals.
    quarters : DataFrame
        By case and quarter: hazards, `cpr`, `cdr`, cumulative shares, `balance` and losses.
    loans : DataFrame or None
        With `by_loan`, each loan's `pd`, `lgd`, `ead`, `expected_loss` and `expected_life`.
    losses : DataFrame
        The active loans' `expected_loss` by case, `by` and `group`, with any weighted mean.
    attribution : DataFrame
        What each `driver` adds to the results of the `baseline`.
    percentiles : DataFrame
        By case, `measure` and quarter, `p05` to `p95` over the paths.
    schedules : DataFrame
        The chosen loans' `pd`, `ead`, `lgd` and `expected_loss` by quarter.
    change : DataFrame
        By scenario, the steps from the loss of the `previous` run.
    reconciliation, experience, stability : DataFrame
        The checks against the balance owed, the last year's exits and the fitted rows.
    assumptions : DataFrame
        Each `subject` and the `assumption` that was stated, estimated or filled in.
    left_out, left_out_balances : dict
        The number and the balance of the loans that are not projected, by reason.
    warnings : tuple of str
        Why the numbers may mislead.
    """

    compared: Projected | None = None
    loans: pd.DataFrame | None = None
    _states: pd.DataFrame | None = None

    def tables(self) -> dict[str, Table]:
        """A study's tables, by the endings of their files' names, such as `summary`.

        Returns
        -------
        dict of str to Table
        """
        return projection_tables(self, self.compared)

    def write_schedules(self, path: str | os.PathLike[str]) -> None:
        """Write the chosen loans' `schedules` as an Excel workbook that recomputes their losses.

        Parameters
        ----------
        path : str or path
            The .xlsx file to write.
        """
        if self.schedules.empty:
            raise InputError("The projection has no schedules. Name some loans in schedules.")
        Path(path).write_bytes(schedule_workbook(self.schedules, [self.source]))

    def save(self, folder: str | os.PathLike[str], name: str = "book") -> None:
        """Write what a later run needs, which then takes the folder as its `previous`.

        Parameters
        ----------
        folder : str or path
            It is made if need be. Files of an earlier run of this name are replaced.
        name : str
            The projection's name in the three files' names, as in a study's reports.
        """
        basis, states, loans = self._kept()
        Path(folder).mkdir(parents=True, exist_ok=True)
        states.to_parquet(Path(folder, STATES_FILE.format(name)), index=False)
        loans = loans.assign(loan_id=ids_as_text(loans["loan_id"]))
        loans.to_parquet(Path(folder, LOANS_FILE.format(name)), index=False)
        basis.write(Path(folder), name)

    def _kept(self) -> tuple[Basis, pd.DataFrame, pd.DataFrame]:
        basis = self.basis
        if basis is None or self._states is None or self.loans is None:
            raise InputError(f"To serve as previous, a projection needs {COMPARABLE}.")
        return basis, self._states, self.loans

    def figures(self) -> dict[str, "Figure"]:
        """A study's figures, by the endings of their files' names, such as `course`.

        Returns
        -------
        dict of str to matplotlib.figure.Figure
        """
        # Imported here, since matplotlib is slow to load.
        from hazards.projection.results.figures import projection_figures

        return dict(projection_figures(self, self.compared))

    def __repr__(self) -> str:
        return "\n".join(table.to_text() for table in self.tables().values())

    def _repr_html_(self) -> str:
        return "\n".join(table.to_html() for table in self.tables().values())


def project(
    fit: Fit | str | os.PathLike[str],
    loans: pd.DataFrame,
    *,
    rate: SeriesLike | None = None,
    house_prices: SeriesLike | None = None,
    variance: Variance | None = None,
    series: Mapping[str, SeriesLike] | None = None,
    lattice: TianLattice | None = None,
    groups: Mapping[str, Any] | None = None,
    variables: Mapping[str, str] | None = None,
    censor_at: str | None = None,
    history: pd.DataFrame | None = None,
    as_of: str | None = None,
    severity: float
    | Literal["estimated", "regression", "calibrated"]
    | Mapping[str, Any]
    | None = None,
    discount_rate: float | Literal["note_rate"],
    book: Literal["new", "active"] = "new",
    quarters: int | Literal["lifetime"] = 60,
    by_loan: bool = False,
    by: str | Sequence[str] | None = None,
    schedules: Sequence[str | int] | None = None,
    forbearance_quarters: int = 0,
    paths: int = PATHS,
    draws: int = 200,
    process: Mapping[str, Any] | None = None,
    scenarios: pd.DataFrame | Forecast | FedScenarios | None = None,
    scenario_weights: Mapping[str, float] | None = None,
    baseline: str | None = None,
    cases: Mapping[str, Any] | None = None,
    weights: Weights = None,
    seed: int = 0,
    title: str | None = None,
    names: Mapping[str, str] | None = None,
    priced_as: Mapping[str, float | str] | None = None,
    figures_by: str | None = None,
    compare: ProjectionResult | None = None,
    previous: ProjectionResult | str | os.PathLike[str] | None = None,
    previous_scenarios: Mapping[str, str] | None = None,
) -> ProjectionResult:
    """Project prepayments, defaults and expected losses, with each loan's PD, LGD and EAD.

    The projection starts from the quarter in which the loans' data end. Give the loans and the
    market as they were given to `build_panel` for the fit.

    Parameters
    ----------
    fit : Fit, str or path
        A hazard or multistate model, or the path of a saved one: a .json file, whose SHA-256 the
        results record. Three names need no fit. "dqvo_1996_published" has the 1996 paper's
        coefficients, and "dqvo_1996_calibrated" is the same, calibrated to its Tables 2 and 3.
        "federal_reserve_2025" is our reading of the Federal Reserve's proposed first-lien model,
        which needs `book="active"` and `FedScenarios`.
    loans : DataFrame
        One row a loan, as in `build_panel`, or a tape.
    rate, house_prices : DataFrame or MarketSeries
        The mortgage rate and the house price index, as in `build_panel`. With `FedScenarios`, a
        tape needs neither, nor unemployment: the nation's come from the scenarios' history.
    variance : tuple of float, optional
        A, B and C of a house's variance about its index, as in `build_panel`.
    series : dict, optional
        Further series by name, such as `unemploy`, as in `build_panel`.
    lattice : TianLattice, optional
        The rate process behind `latpoption`.
    groups, variables : dict, optional
        As in `build_panel`. A fit remembers the `variables` that it names, so give only others.
    censor_at : str, optional
        A quarter, such as "2019Q4", to start from if the data go on past it.
    history : DataFrame, optional
        Monthly records, as `read_history` gives them. They add each loan's reported balance and
        arrears to the reconciliation, and a multistate model starts each loan in its state.
    as_of : str, optional
        The date of a tape, such as "2023-12", by default that which `read_loans` was given. Its
        loans need no `status` or `end_date`, and may have `balance`, `days_past_due` or
        `delinquency`, `maturity_date` and `product`.
    severity : float, str or dict
        The loss given default (LGD), as a share of the balance. Only the Federal Reserve's model
        can do without it. Beside a number, it may be:

        - "estimated" from the loans' `loss` and `balance_at_default`;
        - bands of LTV, `{"breaks": [0.8], "values": [0.2, 0.4]}`, estimated if without values;
        - "regression" on CLTV at default, insurance and size, so that it follows a stress;
        - such coefficients: `intercept`, and any of `cltv`, `mortgage_insurance` and `log_amount`;
        - each loan's own, as in `{"column": "lgd"}`;
        - "calibrated" to the 1996 paper's Table 3.
    discount_rate : float or "note_rate"
        An annual decimal, compounded quarterly, or each loan's own note rate.
    book : {"new", "active"}
        A new loan in each case, typical of `loans` in all that the case does not state; or the
        loans that are still live. In a study this key is `loans`.
    quarters : int or "lifetime"
        How far to project. "lifetime" follows each loan to its maturity.
    by_loan : bool
        Whether to give each active loan's own results, as the result's `loans`.
    by : str or list of str, optional
        Columns or groups by which to sum the active loans' results, in the result's `losses`.
    schedules : list, optional
        The ids of up to 100 active loans whose losses are wanted quarter by quarter, as the
        result's `schedules` and its `write_schedules`.
    forbearance_quarters : int
        How long the loans that are in forbearance stay in it, if the model has that term.
    paths : int
        How many paths of the market to simulate, if there are no `scenarios`.
    draws : int
        How many draws of the parameters give the 95% intervals: 40 or more, or 0 for none.
    process : dict, optional
        Any of `rate_mean`, `rate_reversion`, `rate_volatility`, `house_price_growth`,
        `growth_reversion`, `growth_volatility` and `correlation`, in annual decimals. The others
        are estimated from the series. `"regional": True` gives each area a path of its own.
    scenarios : DataFrame, Forecast or FedScenarios, optional
        Paths in place of the process. A frame with a `date` is read as a `Forecast`. Any other has
        `quarter` (1, 2, ...), `market_rate` and `house_price_growth` (annual decimals), and may
        have `scenario`, `path` and any series.
    scenario_weights : dict, optional
        Each scenario's probability, by name, for their weighted mean. They add up to 1.
    baseline : str, optional
        The scenario from which each other's step is attributed to prices, the rate and each series.
    cases : dict, optional
        Values of the process, the series or new loans' covariates, as in `{"ltv": [0.8, 0.95]}`.
        Lists give every combination.
    weights : str or False, optional
        The column that weights the loans: by default the fit's, and none if False.
    seed : int
        Fixes the paths and the draws.
    title : str, optional
        The heading of the tables and figures.
    names : dict, optional
        Other names for the columns of `cases`.
    priced_as : dict, optional
        One value of a list in `cases`, against which `subsidy_per_million` is measured.
    figures_by : str, optional
        A list in `cases`. Each of its values gets a figure of losses in the result's `figures()`.
    compare : ProjectionResult, optional
        Another projection to show beside this one, in the result's `figures()` and `tables()`.
    previous : ProjectionResult, str or path, optional
        An earlier result, its saved folder, or a study's reports folder. The result's `change`
        splits the change in loss since then. Both runs need `by_loan` and `scenarios`.
    previous_scenarios : dict, optional
        The previous name of each scenario that was renamed, by its present name.

    Returns
    -------
    ProjectionResult
        It prints as its tables. Its `cases` has each case's `prepay_probability`,
        `default_probability` and discounted `loss_per_million`, and `quarters` their course.

    Examples
    --------
    Five years' losses on simulated loans, with house prices rising or falling by 4% a year:

    >>> import hazards
    >>> simulated = hazards.simulate(500, seed=1)
    >>> result = hazards.project(
    ...     hazards.fit_mle(simulated.panel(), prepay="poption", default="pneq"),
    ...     simulated.loans,
    ...     rate=hazards.MarketSeries(simulated.rates, by="region"),
    ...     house_prices=hazards.MarketSeries(simulated.house_prices, by="metro"),
    ...     variance=(0, 0.0025, 0),
    ...     book="active",
    ...     quarters=20,
    ...     severity=0.3,
    ...     discount_rate=0.05,
    ...     draws=0,
    ...     paths=20,
    ...     cases={"house_price_growth": [0.04, -0.04]},
    ... )
    >>> result.cases["loss_per_million"].round(-1).tolist()
    [2820.0, 3980.0]
    """
    saved = _fitted_model(fit)
    model = saved.fit if saved else None
    check_choice("book", book, ("new", "active"))
    check_whole("seed", seed, least=0)
    if not isinstance(compare, ProjectionResult | None):
        raise InputError("compare must be the result of another call of project.")
    spec = _options(
        scenarios,
        model=(saved.name or saved.fit.estimator) if saved else fit,
        loans=book,
        severity=severity,
        discount_rate=discount_rate,
        quarters=quarters,
        by_loan=by_loan,
        by=by,
        schedules=schedules,
        forbearance_quarters=forbearance_quarters,
        scenario_weights=scenario_weights,
        baseline=baseline,
        paths=None if paths == PATHS else paths,  # a stated number cannot go with scenarios
        draws=draws,
        process=process,
        cases=cases,
        title=title,
        names=names,
        priced_as=priced_as,
        figures_by=figures_by,
        previous=None if previous is None else True,
        previous_scenarios=previous_scenarios,
    )
    earlier, asked_quarters = _previous_run(previous), spec.quarters
    as_of, national = _tape_date(loans, as_of, book, censor_at, history), NationalMarket()
    if as_of:
        given = {RATE: rate, PRICES: house_prices, **(series or {})}
        names_given = [
            *(name for name in given if given[name] is not None),
            *check_frame("loans", loans),
        ]
        tables = supervisory_from_frames(scenarios) if isinstance(scenarios, FedScenarios) else None
        national = NationalMarket.of(tables, tape_quarter(as_of), names_given, saved)
        found = {n: MarketSeries(own, lags=national.lags[n]) for n, own in national.frames.items()}
        if PRICES in found and variance is None:
            variance = national.dispersion
        rate, house_prices = found.pop(RATE, rate), found.pop(PRICES, house_prices)
        series = {**(series or {}), **found}
    if rate is None or house_prices is None:
        raise InputError("Give rate and house_prices. Only a tape, with as_of, can do without.")
    frames = FrameBook.of(
        loans,
        groups,
        censor_at,
        history,
        chosen_variables([model], variables),
        as_of,
        rate=rate,
        house_prices=house_prices,
        variance=variance,
        series=series,
        lattice=lattice,
    )
    partitioned, stated = frames.book(), StatedPaths()
    noted = national.disclosures
    frozen.disclose_tape(partitioned, noted)
    if saved and (saved.sha256 or as_of):
        partitioned = frozen.suited_to(
            saved, partitioned, noted, is_active=book == "active", has_lattice=lattice is not None
        )
    if model and as_of and weights is None:
        column, weight_warnings = frozen.weights_for(model, partitioned, noted), list[str]()
    else:
        column, weight_warnings = chosen_weights(model, weights)
    spec = with_horizon(spec, partitioned)
    given = {RATE: rate, PRICES: house_prices, **(series or {})}
    delays = {name: _delays(one) for name, one in given.items()}
    if spec.model == FEDERAL_RESERVE:
        partitioned, stated = first_lien_book(partitioned, spec, delays)
    elif dated := dated_from_frames(scenarios):
        stated = dated.paths(partitioned.end, spec.horizon, partitioned.market, delays)
    elif scenarios is not None:
        stated = StatedPaths(paths_from_frame(scenarios, spec.horizon, partitioned.series))
    parts: list[pd.DataFrame] = []
    states: list[pd.DataFrame] = []
    computed = project_run(
        model,
        partitioned,
        spec,
        quarters=asked_quarters,
        previous=earlier,
        delays=delays,
        stated_paths=stated.paths,
        weights=column,
        seed=seed,
        take_loans=parts.append,
        take_states=states.append,
    )
    computed.disclosures.left_out.update(frames.left_out)
    computed.disclosures.assumed |= stated.assumed
    computed.disclosures.warnings[:0] = [*frames.warnings, *weight_warnings, *stated.warnings]
    frozen.put_first(noted, computed.disclosures)
    result = ProjectionResult(
        spec=spec,
        computed=computed,
        title=title or "Projection",
        model=spec.model if model else NAMED_MODELS[spec.model],
        compared=compare,
        loans=pd.concat(parts, ignore_index=True) if parts else None,
        _states=pd.concat(states, ignore_index=True) if states else None,
    )
    result.check_names()
    warn_of(result.warnings)
    return result


def _delays(series: SeriesLike, inherited: int = 0) -> list[int]:
    """A series' lag, and then those of its 15-year rate or its fallbacks."""
    if not isinstance(series, MarketSeries):
        return [inherited]
    other = series.fifteen_year if series.fallback is None else series.fallback
    return [series.lag] if other is None else [series.lag, *_delays(other, series.lag)]


def _previous_run(previous: object) -> Run | None:
    if previous is None:
        return None
    if isinstance(previous, str | os.PathLike):
        return read_run(Path(previous))
    if not isinstance(previous, ProjectionResult):
        raise InputError("previous must be the result of an earlier call of project, or a path.")
    basis, states, loans = previous._kept()
    return Run.of(basis, states, [weighted_losses(loans)])


def _tape_date(
    loans: pd.DataFrame,
    as_of: str | None,
    book: str,
    censor_at: str | None,
    history: pd.DataFrame | None,
) -> str | None:
    """The last day of a tape's `as_of`, or None for other loans."""
    read_as = reading_of(loans).get("as_of")
    if as_of is None and read_as is None:
        return None
    day = last_day(read_as if as_of is None else as_of)
    if read_as not in (None, day):
        raise InputError(f"as_of is {day}, and the loans were read as of {read_as}. Give one date.")
    if censor_at is not None or history is not None:
        raise InputError("A tape has each loan as it stood on as_of. Remove censor_at and history.")
    if book != "active":
        raise InputError(f'{ACTIVE_ONLY} Give book="active".')
    return day


def _fitted_model(fit: Fit | str | os.PathLike[str]) -> frozen.SavedModel | None:
    """None stands for a named model."""
    if isinstance(fit, os.PathLike) or (isinstance(fit, str) and is_saved_fit(fit)):
        return frozen.load_model(Path(fit).expanduser())
    if isinstance(fit, Fit):
        check_hazard_model(fit)
        if fit.trees:
            raise InputError(NO_TREES_ON_PATHS)
        return frozen.SavedModel(fit)
    if not isinstance(fit, str) or fit not in NAMED_MODELS:
        raise InputError(
            f'fit must be a fitted hazard model, "{PUBLISHED}" or "{CALIBRATED}". For a book\'s '
            f'active loans it may also be "{FEDERAL_RESERVE}".'
        )
    return None


def _options(scenarios: object, **arguments: Any) -> Options:
    """The arguments, checked as a study's keys are. One that is None takes its default."""
    stated = {name: as_plain_data(value) for name, value in arguments.items() if value is not None}
    try:
        return Options(**stated, scenarios=scenarios)
    except ValidationError as error:
        raise InputError(explain(error, Options)) from None
