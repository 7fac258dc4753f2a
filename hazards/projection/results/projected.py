"""What a projection computes, and the same arranged and named for its readers."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from hazards.data.quarters import quarter_label
from hazards.errors import InputError
from hazards.projection.options import WEIGHTED_MEAN, Options
from hazards.projection.results.breakdowns import losses_by_group, steps_by_driver
from hazards.projection.saved_run import Basis

SUBSIDY = "subsidy_per_million"
RECONCILIATION, EXPERIENCE, STABILITY = CHECKS = ("reconciliation", "experience", "stability")
CHANGE, PREVIOUS_RUN = "change", "the previous run"
PREVIOUS, PRESENT = "previous", "present"
CAUSES_OF_CHANGE = {
    "loans_that_left": "Loans that left",
    "new_loans": "New loans",
    "ageing_and_balances": "Ageing and balances",
    "changes_of_state": "Changes of state",
    "change_of_forecast": "The forecast",
    "change_of_model": "The model",
    "projected_in_one_run": "Loans projected in only one run",
}
CHANGE_COLUMNS = (
    "previous_loss",
    *CAUSES_OF_CHANGE,
    "expected_loss",
    "previous_unresolved_loss",
    "unresolved_loss",
)
_LABELS = {
    "scenario": "Scenario",
    "unemploy": "Unemployment",
    "house_price_growth": "House price growth",
    "income_group": "Income group",
    "ltv": "LTV",
}


@dataclass
class Disclosures:
    """What a projection's steps note: assumptions by subject, loans left out, and warnings.

    `balances` sums the known scheduled balances of the loans `left_out`, without weights.
    `under` has the warnings that belong under the table of each of the `CHECKS` too.
    """

    assumed: dict[str, str] = field(default_factory=dict)
    left_out: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    balances: dict[str, float] = field(default_factory=dict)
    under: dict[str, list[str]] = field(default_factory=dict)

    def warn(self, warning: str, check: str | None = None) -> None:
        self.warnings.append(warning)
        if check:
            self.under.setdefault(check, []).append(warning)


@dataclass(frozen=True)
class Computed:
    """All that takes time to compute. No title, name, label or scenario weight changes it.

    `groups` and `steps` hold the active loans' sums by group and by driver. A frame that does not
    apply is empty. `end` is the last quarter before the projection. `basis` is what a later run
    needs of this one. `change` has a row for each scenario of the `PREVIOUS` run and of the
    `PRESENT` one, and a pair of them adds up to the `CHANGE_COLUMNS`.
    """

    cases: pd.DataFrame
    quarters: pd.DataFrame
    disclosures: Disclosures
    groups: pd.DataFrame
    steps: pd.DataFrame
    percentiles: pd.DataFrame
    end: int
    reconciliation: pd.DataFrame = field(default_factory=pd.DataFrame)
    experience: pd.DataFrame = field(default_factory=pd.DataFrame)
    stability: pd.DataFrame = field(default_factory=pd.DataFrame)
    schedules: pd.DataFrame = field(default_factory=pd.DataFrame)
    change: pd.DataFrame = field(default_factory=pd.DataFrame)
    basis: Basis | None = None


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Projected:
    """A projection's numbers with their wording, from which tables and figures are made."""

    spec: Options
    computed: Computed
    title: str
    model: str
    labels: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()

    @property
    def horizon(self) -> int:
        """How many quarters were projected."""
        return int(self.computed.quarters["quarter"].max())

    @property
    def cases(self) -> pd.DataFrame:
        """A row for each case, as in projection.csv."""
        rows = self.rows.assign(model=self.spec.model, quarters=self.horizon)
        labels = ["model", "case", "scenario", *self.spec.cases]
        return rows[[*labels, *rows.columns.drop(labels)]].rename(columns=self.spec.names)

    @property
    def quarters(self) -> pd.DataFrame:
        """A row for each case and quarter ahead, as in projection_quarters.csv."""
        labels = self.rows[["case", "scenario", *self.spec.cases]]
        return self._renamed(labels.merge(self.computed.quarters, on="case"))

    @property
    def losses(self) -> pd.DataFrame:
        """The active loans' results by case and group, as in projection_losses.csv."""
        return self._renamed(self.group_rows)

    @property
    def attribution(self) -> pd.DataFrame:
        """What each driver adds to the `baseline`'s results, as in projection_attribution.csv."""
        return self._renamed(self.driver_rows)

    @property
    def percentiles(self) -> pd.DataFrame:
        """The fan charts' numbers, as in projection_percentiles.csv."""
        found = self.computed.percentiles
        return found if found.empty else self._renamed(self._labels.merge(found, on="case"))

    @property
    def reconciliation(self) -> pd.DataFrame:
        """The balance owed and where it went, as in projection_reconciliation.csv."""
        return self.computed.reconciliation

    @property
    def experience(self) -> pd.DataFrame:
        """The first year's annual rates and the last year's, as in projection_experience.csv."""
        return self._renamed(self.experience_rows)

    @property
    def stability(self) -> pd.DataFrame:
        """The loans' inputs against the fit's, as in projection_stability.csv."""
        return self.computed.stability

    @property
    def schedules(self) -> pd.DataFrame:
        """The chosen loans' PD, EAD, LGD and loss by quarter, as in projection_schedules.csv."""
        found = self.computed.schedules
        if found.empty:
            return found
        keys = ["loan_id", *self._labels.columns]
        return self._renamed(found.merge(self._labels)[[*keys, *found.columns.drop(keys[:2])]])

    @property
    def change(self) -> pd.DataFrame:
        """By scenario, the steps from the previous run's loss, as in projection_change.csv."""
        sums, columns = self.computed.change, list(CHANGE_COLUMNS)
        if sums.empty:
            return sums
        then, now = (sums[sums["run"] == run].set_index("scenario") for run in (PREVIOUS, PRESENT))
        rows = {
            (name, earlier): now.loc[name, columns] + then.loc[earlier, columns]
            for name, earlier in now["previous_scenario"].dropna().items()
        }
        if self.spec.scenario_weights and then["weight"].notna().all():
            weights = pd.Series(self.spec.scenario_weights)
            mean = then["weight"] @ then[columns] + weights @ now[columns]
            rows[WEIGHTED_MEAN, WEIGHTED_MEAN] = mean
        found = pd.DataFrame(rows, dtype=float).T.rename_axis(["scenario", "previous_scenario"])
        dates = {
            "previous_quarter": quarter_label(int(sums["previous_end"].iloc[0])),
            "quarter": quarter_label(self.computed.end),
        }
        return found.assign(**dates)[[*dates, *columns]].reset_index()

    @property
    def basis(self) -> Basis | None:
        """What a later run needs of this one, beside each loan's state and loss."""
        found, weights = self.computed.basis, self.spec.scenario_weights
        return found.model_copy(update={"scenario_weights": weights}) if found else None

    @property
    def experience_rows(self) -> pd.DataFrame:
        """`experience`, before `names` are applied."""
        found = self.computed.experience
        return found if found.empty else self._labels.merge(found, on="case")

    @cached_property
    def group_rows(self) -> pd.DataFrame:
        """`losses`, before `names` are applied."""
        sums = self.computed.groups
        if sums.empty:
            return sums
        return losses_by_group(self._labels, sums, self.spec.scenario_weights, self.horizon)

    @cached_property
    def driver_rows(self) -> pd.DataFrame:
        """`attribution`, before `names` are applied."""
        steps = self.computed.steps
        if steps.empty:
            return steps
        return steps_by_driver(self._labels, steps, self.computed.groups, self.horizon)

    @property
    def _labels(self) -> pd.DataFrame:
        return self.rows[["case", "scenario", *self.spec.grid]]

    def _renamed(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame.rename(columns=self.spec.names)

    @property
    def assumptions(self) -> pd.DataFrame:
        """Each `subject` and its `assumption`, as in projection_assumptions.csv."""
        stated = {
            key: f"{value:g}, stated" if isinstance(value, float) else f"{value}, stated"
            for key, value in self.spec.cases.items()
            if key not in self.keys
        }
        stated |= {
            f"weight of {name}": f"{w:g}, stated" for name, w in self.spec.scenario_weights.items()
        }
        assumed = stated | self.computed.disclosures.assumed
        return pd.DataFrame(assumed.items(), columns=["subject", "assumption"])

    @property
    def left_out(self) -> dict[str, int]:
        """The loans that are not projected, by reason."""
        return dict(self.computed.disclosures.left_out)

    @property
    def left_out_balances(self) -> dict[str, float]:
        """The scheduled balance of the live loans that are not projected, where it is known."""
        return {why: owed for why, owed in self.computed.disclosures.balances.items() if owed}

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self.computed.disclosures.warnings)

    @cached_property
    def keys(self) -> list[str]:
        """The columns that tell the cases apart."""
        several = self.computed.cases["scenario"].nunique() > 1
        return ["scenario", *self.spec.grid] if several else [*self.spec.grid]

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The cases in the order of `keys`, with any subsidy, before `names` are applied."""
        rows = self.computed.cases
        if self.keys:
            ranks = [pd.factorize(rows[key])[0] for key in self.keys]
            rows = rows.iloc[pd.MultiIndex.from_arrays(ranks).argsort()]
        for key, value in self.spec.priced_as.items():
            loss = rows["loss_per_million"]
            alike = [rows[other] for other in ["scenario", *self.keys] if other != key]
            priced = loss.where(rows[key] == value).groupby(alike).transform("first")
            rows = rows.assign(**{SUBSIDY: loss - priced})
        return rows.reset_index(drop=True)

    def fans(self) -> Iterator[tuple[str, str, pd.DataFrame]]:
        """For each case that has percentiles: its files' ending, its description and its rows."""
        found = self.computed.percentiles
        for number, case in enumerate(self.rows.to_dict("records") if len(found) else (), 1):
            if len(own := found[found["case"] == case["case"]]):
                yield f"fan_{number}" if self.keys else "fan", self.describe(case, self.keys), own

    def label(self, key: str) -> str:
        return self.labels.get(key, _LABELS.get(key, key))

    def shown(self, key: str, value: float | str) -> str:
        if isinstance(value, str):
            return self.labels.get(value, value)
        return f"{100 * value:g}%" if key in ("ltv", "house_price_growth") else f"{value:g}"

    def describe(self, case: Mapping[str, float | str], keys: Sequence[str]) -> str:
        return ", ".join(f"{self.label(key)} {self.shown(key, case[key])}" for key in keys)

    @property
    def source(self) -> str:
        fewest, most = self.rows["paths"].min(), self.rows["paths"].max()
        count = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
        basis = "One path" if most == 1 else f"Means over {count} paths"
        return f"Model: {self.model}. {basis} of {self.horizon} quarters."

    def fan_source(self, percentiles: pd.DataFrame) -> str:
        paths = self.computed.cases["paths"].iat[percentiles["case"].iat[0]]
        return f"Model: {self.model}. Percentiles of {paths:,} paths of {self.horizon} quarters."

    def check_names(self) -> None:
        """Refuse `names` that would give two columns of a CSV file one name, and stray weights."""
        self.spec.check_scenario_names(self.rows["scenario"].unique().tolist())
        by_case = (self.cases, self.quarters, self.losses, self.attribution, self.percentiles)
        for frame in (*by_case, self.experience):
            if frame.columns.has_duplicates or "projection" in frame:
                raise InputError("names gives two columns one name. Change it.")
