"""The econometrics of mortgage prepayment and default.

The names below are the public library. Each is imported on first use, so that the command line
starts without the numerical stack.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hazards.curves.comparisons import gray_test as gray_test
    from hazards.curves.comparisons import logrank_test as logrank_test
    from hazards.curves.incidence import cell_hazards as cell_hazards
    from hazards.curves.incidence import incidence as incidence
    from hazards.curves.incidence import survival as survival
    from hazards.curves.plots import plot_hazards as plot_hazards
    from hazards.curves.plots import plot_incidence as plot_incidence
    from hazards.curves.plots import plot_survival as plot_survival
    from hazards.description.tables import correlations as correlations
    from hazards.description.tables import describe as describe
    from hazards.effects.marginal import marginal_effects as marginal_effects
    from hazards.effects.plots import plot_effect as plot_effect
    from hazards.errors import InputError as InputError
    from hazards.estimators.boosted import fit_boosted as fit_boosted
    from hazards.estimators.cox import fit_cox as fit_cox
    from hazards.estimators.fine_gray import fit_fine_gray as fit_fine_gray
    from hazards.estimators.logit import fit_logit as fit_logit
    from hazards.estimators.mle.fit import fit_mle as fit_mle
    from hazards.estimators.mle.fit import forecast_preset as forecast_preset
    from hazards.estimators.multistate.fit import fit_multistate as fit_multistate
    from hazards.estimators.spe.fit import fit_spe as fit_spe
    from hazards.fitting.fit import Fit as Fit
    from hazards.house_prices.repeat_sales import repeat_sales_index as repeat_sales_index
    from hazards.io.reading import merge_file as merge_file
    from hazards.io.reading import read_history as read_history
    from hazards.io.reading import read_house_prices as read_house_prices
    from hazards.io.reading import read_loans as read_loans
    from hazards.io.reading import read_panel as read_panel
    from hazards.io.reading import read_rate as read_rate
    from hazards.io.reading import read_scenarios as read_scenarios
    from hazards.io.reading import read_series as read_series
    from hazards.market.frames import MarketSeries as MarketSeries
    from hazards.options.annuities import poption as poption
    from hazards.options.lattice import TianLattice as TianLattice
    from hazards.panel.frames import add_structural_covariates as add_structural_covariates
    from hazards.panel.frames import add_variables as add_variables
    from hazards.panel.frames import build_panel as build_panel
    from hazards.projection.project import project as project
    from hazards.projection.results.figures import plot_projection as plot_projection
    from hazards.reporting.plots.estimates import plot_baselines as plot_baselines
    from hazards.reporting.plots.estimates import plot_coefficients as plot_coefficients
    from hazards.reporting.regression import table as table
    from hazards.results_folder import open_study as open_study
    from hazards.scenarios.forecast import Forecast as Forecast
    from hazards.scenarios.supervisory import FedScenarios as FedScenarios
    from hazards.simulation.portfolio import simulate as simulate
    from hazards.spreads.fit import fit_spread as fit_spread
    from hazards.status.frames import build_transitions as build_transitions
    from hazards.status.multinomial import fit_multinomial as fit_multinomial
    from hazards.status.ordered import fit_ordered_logit as fit_ordered_logit
    from hazards.status.states import roll_rates as roll_rates
    from hazards.structural.merton import MertonLoan as MertonLoan
    from hazards.structural.perpetual import PerpetualMortgage as PerpetualMortgage
    from hazards.structural.two_factor import TwoFactorMortgage as TwoFactorMortgage
    from hazards.validation.calibration_plot import plot_calibration as plot_calibration
    from hazards.validation.figures import plot_backtest as plot_backtest
    from hazards.validation.frames import backtest as backtest
    from hazards.validation.scores import validate as validate
    from hazards.validation.state_plots import plot_roll_rates as plot_roll_rates
    from hazards.validation.state_plots import plot_states as plot_states
    from hazards.validation.vuong import vuong_test as vuong_test

_MODULES = {
    "FedScenarios": "scenarios.supervisory",
    "Fit": "fitting.fit",
    "Forecast": "scenarios.forecast",
    "InputError": "errors",
    "MarketSeries": "market.frames",
    "MertonLoan": "structural.merton",
    "PerpetualMortgage": "structural.perpetual",
    "TianLattice": "options.lattice",
    "TwoFactorMortgage": "structural.two_factor",
    "add_structural_covariates": "panel.frames",
    "add_variables": "panel.frames",
    "backtest": "validation.frames",
    "build_panel": "panel.frames",
    "build_transitions": "status.frames",
    "cell_hazards": "curves.incidence",
    "correlations": "description.tables",
    "describe": "description.tables",
    "fit_boosted": "estimators.boosted",
    "fit_cox": "estimators.cox",
    "fit_fine_gray": "estimators.fine_gray",
    "fit_logit": "estimators.logit",
    "fit_mle": "estimators.mle.fit",
    "fit_multinomial": "status.multinomial",
    "fit_multistate": "estimators.multistate.fit",
    "fit_ordered_logit": "status.ordered",
    "fit_spe": "estimators.spe.fit",
    "fit_spread": "spreads.fit",
    "forecast_preset": "estimators.mle.fit",
    "gray_test": "curves.comparisons",
    "incidence": "curves.incidence",
    "logrank_test": "curves.comparisons",
    "marginal_effects": "effects.marginal",
    "merge_file": "io.reading",
    "open_study": "results_folder",
    "plot_backtest": "validation.figures",
    "plot_baselines": "reporting.plots.estimates",
    "plot_calibration": "validation.calibration_plot",
    "plot_coefficients": "reporting.plots.estimates",
    "plot_effect": "effects.plots",
    "plot_hazards": "curves.plots",
    "plot_incidence": "curves.plots",
    "plot_projection": "projection.results.figures",
    "plot_roll_rates": "validation.state_plots",
    "plot_states": "validation.state_plots",
    "plot_survival": "curves.plots",
    "poption": "options.annuities",
    "project": "projection.project",
    "read_history": "io.reading",
    "read_house_prices": "io.reading",
    "read_loans": "io.reading",
    "read_panel": "io.reading",
    "read_rate": "io.reading",
    "read_scenarios": "io.reading",
    "read_series": "io.reading",
    "repeat_sales_index": "house_prices.repeat_sales",
    "roll_rates": "status.states",
    "simulate": "simulation.portfolio",
    "survival": "curves.incidence",
    "table": "reporting.regression",
    "validate": "validation.scores",
    "vuong_test": "validation.vuong",
}

__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'hazards' has no attribute {name!r}")
    return getattr(import_module(f"hazards.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
