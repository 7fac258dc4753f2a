"""The change in expected loss since a previous run, split by cause with no residual.

The loans in both runs are taken from the previous loss to today's in four steps. Each step is a
projection of today's loans, and each line is the difference between two of them:

    step                 states     forecast              model
    ageing, balances     previous   previous, rolled on   previous
    changes of state     today's    previous, rolled on   previous
    the forecast         today's    today's               previous
    the model            today's    today's               today's
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd
from pydantic import ValidationError

from hazards.covariates.payment_states import HISTORY
from hazards.data.groups import groupings
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, listing, naming, suggestion
from hazards.fitting.fit import Fit
from hazards.formulas.variables import Variables
from hazards.projection.book import Book, ReadLoans, with_fixed_variables
from hazards.projection.first_lien import first_lien_paths
from hazards.projection.live_loans import with_horizon
from hazards.projection.options import FEDERAL_RESERVE, Options
from hazards.projection.results.projected import (
    CHANGE,
    CHANGE_COLUMNS,
    PRESENT,
    PREVIOUS,
    PREVIOUS_RUN,
    Disclosures,
)
from hazards.projection.saved_run import (
    OWN_SEVERITY,
    STATE_COLUMNS,
    TEXT_STATES,
    Basis,
    LossModel,
    Run,
    ids_as_text,
    weighted_losses,
)
from hazards.projection.steps import project_book
from hazards.published.federal_reserve_2025 import SCENARIO_QUARTERS
from hazards.scenarios.paths import Paths
from hazards.scenarios.rolling import are_alike, extended, rolled_on

_PARTS_OF_MODEL = {
    **dict.fromkeys(("name", "fit", "variables", "groups"), "equations"),
    "lattice": "lattice",
    "dispersion": "house price variance",
    "severity": "severity",
    "discount_rate": "discount rate",
    "quarters": "horizon",
    "forbearance_quarters": "length of forbearance",
}


def paired_scenarios(
    spec: Options, names: Collection[str], before: Basis, end: int
) -> dict[str, str]:
    """For each of today's scenarios that has one, the previous run's that it continues."""
    if before.end > end:
        raise InputError(
            f"previous is a run of {quarter_label(before.end)}, which is later than these loans' "
            f"{quarter_label(end)}. Give an earlier run."
        )
    for now, then in spec.previous_scenarios.items():
        for name, known, run in ((now, names, "this"), (then, before.paths, "the previous")):
            if name not in known:
                raise InputError(
                    f'previous_scenarios: "{name}" is no scenario of {run} run. '
                    f"{suggestion(name, known)}"
                )
    if len(names) == len(before.paths) == 1:
        return dict(zip(names, before.paths, strict=True))
    pairs = {name: name for name in names if name in before.paths} | spec.previous_scenarios
    if not pairs:
        raise InputError(
            f"The previous run's scenarios ({listing(before.paths)}) have other names than these "
            f"({listing(names)}). Pair them, as in previous_scenarios = "
            f'{{ "{next(iter(names))}" = "{next(iter(before.paths))}" }}.'
        )
    return pairs


@dataclass(frozen=True)
class Steps:
    """The projections between two runs. `book` and `spec` are today's."""

    book: Book
    spec: Options
    weights: str | None
    previous: Run
    present: Run
    pairs: Mapping[str, str]
    delays: Mapping[str, Sequence[int]]

    def sums(self, disclosures: Disclosures) -> pd.DataFrame:
        """`Computed.change`: what each scenario of either run brings to each line."""
        previous, present = self.previous, self.present
        both = previous.losses.index.intersection(present.losses.index, sort=False)
        differences = self._model_differences(both)
        aged, moved, forecast = self._between(both, is_same_model=not differences)
        # A loan that the previous model cannot project waits, at its last loss, for today's model.
        aged = aged.fillna(previous.losses.loc[both])
        can_move = moved.notna().all(axis=1) & forecast.notna().all(axis=1)
        moved = moved.where(can_move, aged, axis=0)
        left, lost = _apart(previous, both, present)
        new, regained = _apart(present, both, previous)
        sides = {
            PREVIOUS: {
                "previous_loss": previous.losses.sum(),
                "loans_that_left": -left.sum(),
                "ageing_and_balances": (aged - previous.losses.loc[both]).sum(),
                "changes_of_state": (moved - aged).sum(),
                "change_of_forecast": -moved[can_move].sum(),
                "change_of_model": -moved[~can_move].sum(),
                "projected_in_one_run": -lost.sum(),
                "previous_unresolved_loss": previous.basis.unresolved_loss,
                "weight": pd.Series(previous.basis.scenario_weights, dtype=float),
            },
            PRESENT: {
                "new_loans": new.sum(),
                "change_of_forecast": forecast[can_move].sum(),
                "change_of_model": present.losses.loc[both].sum() - forecast[can_move].sum(),
                "projected_in_one_run": regained.sum(),
                "expected_loss": present.losses.sum(),
                "unresolved_loss": present.basis.unresolved_loss,
                "previous_scenario": pd.Series(self.pairs),
            },
        }
        self._disclose(disclosures, len(both), len(left), len(new), differences)
        for warning in self._warnings(len(both), len(lost), len(regained), (~can_move).sum()):
            disclosures.warn(warning, CHANGE)
        frames = {
            side: pd.DataFrame(sides[side], index=run.losses.columns)
            for side, run in ((PREVIOUS, previous), (PRESENT, present))
        }
        sums = pd.concat(frames, names=["run", "scenario"]).reset_index()
        return sums.fillna(dict.fromkeys(CHANGE_COLUMNS, 0.0)).assign(previous_end=self._then)

    @property
    def _then(self) -> int:
        return self.previous.basis.end

    def _model_differences(self, both: pd.Index) -> list[str]:
        keys = self.previous.basis.model.differences(self.present.basis.model)
        then, now = (run.states.filter([OWN_SEVERITY]) for run in (self.previous, self.present))
        if not then.loc[both].equals(now.loc[both]):
            keys.append("severity")
        return list(dict.fromkeys(_PARTS_OF_MODEL[key] for key in keys))

    def _between(self, both: pd.Index, is_same_model: bool) -> list[pd.DataFrame]:
        """The losses of the loans in `both` after ageing, after the states and after the forecast.

        They are found last to first, and a step that changes nothing is not projected.
        """
        before, now = self.previous.basis, self.present.basis
        if both.empty:
            return [self.previous.losses.loc[both]] * 2 + [self.present.losses.loc[both]]
        spec, market = self._previous_spec(), self.book.market
        stated = {name: saved.restored() for name, saved in now.paths.items()}
        quarters = spec.horizon
        if spec.model == FEDERAL_RESERVE:  # it reads further series, and looks past the horizon
            with naming("previous"):
                market, own = first_lien_paths(spec, spec.horizon, market, now.end, self.delays)
            stated, quarters = own.paths, max(quarters, SCENARIO_QUARTERS)
        continued = {then: name for name, then in reversed([*self.pairs.items()])}
        rolled, old_paths, elapsed = {}, {}, now.end - before.end
        for name, saved in before.paths.items():
            today = stated.get(continued.get(name, name))
            if today is not None and elapsed >= len(saved.growth):  # it said nothing of the future
                rolled[name] = today
            else:
                rolled[name] = rolled_on(saved.restored(), elapsed, market)
            old_paths[name] = extended(rolled[name], quarters, today)
        new_paths = {
            name: extended(paths, quarters, rolled.get(self.pairs.get(name, name)))
            for name, paths in stated.items()
        }
        project = partial(self._project, replace(self.book, market=market), spec, both)

        forecast = self.present.losses.loc[both]
        if not is_same_model:
            forecast = project(new_paths, now.cases, None)
        if before.cases == now.cases and all(
            name in continued and are_alike(paths, new_paths[continued[name]])
            for name, paths in old_paths.items()
        ):
            moved = pd.DataFrame({name: forecast[continued[name]] for name in old_paths})
        else:
            moved = project(old_paths, before.cases, None)
        aged, states = moved, self._previous_states(both)
        if before.state_columns and not states.equals(
            self.present.states.loc[both, now.state_columns]
        ):
            aged = project(old_paths, before.cases, states)
        return [aged, moved, forecast]

    def _previous_spec(self) -> Options:
        """Today's options with the previous model's, and nothing but each loan's loss to find."""
        model = self.previous.basis.model
        keys = model.model_dump(
            include={"severity", "discount_rate", "quarters", "forbearance_quarters"}
        )
        if OWN_SEVERITY in self.previous.states:
            keys["severity"] = {"column": OWN_SEVERITY}
        try:
            checked = Options(model=model.name or "previous", loans="active", **keys)
        except ValidationError:
            raise InputError(
                "previous: the run's model or severity cannot be read. Run the earlier study again."
            ) from None
        own = {key: getattr(checked, key) for key in checked.model_fields_set}
        plain = {"draws": 0, "by": (), "schedules": (), "baseline": None, "scenario_weights": {}}
        return with_horizon(self.spec.model_copy(update=own | plain), self.book)

    def _previous_states(self, both: pd.Index) -> pd.DataFrame:
        """The previous opening states. A history is moved later, so that it ends today."""
        states = self.previous.states.loc[both, self.previous.basis.state_columns]
        if HISTORY in states:
            histories = states[HISTORY]
            states[HISTORY] = histories.str[:1] * (self.book.end - self._then) + histories
        return states

    def _project(
        self,
        book: Book,
        spec: Options,
        both: pd.Index,
        paths: Mapping[str, Paths],
        cases: Mapping[str, Any],
        states: pd.DataFrame | None,
    ) -> pd.DataFrame:
        """The previous model's loss of each loan in each scenario, or NaN if it can give none."""
        model, parts = self.previous.basis.model, []
        book = _with_definitions(book, model)
        if states is not None:
            book = _with_columns(book, states, STATE_COLUMNS)
        if OWN_SEVERITY in self.previous.states:
            book = _with_columns(book, self.previous.states.loc[both, [OWN_SEVERITY]], ())
        try:
            project_book(
                Fit.from_dict(model.fit) if model.fit else None,
                book,
                spec.model_copy(update={"cases": cases}),
                stated_paths=paths,
                weights=self.weights,
                seed=0,
                take_loans=lambda by_loan: parts.append(weighted_losses(by_loan)),
            )
        except InputError as error:
            raise InputError(
                "previous: splitting the change needs the previous model and forecast on today's "
                f"loans, and that fails. {error}\nMend that, or remove previous."
            ) from error
        rows = pd.concat(parts).set_index("loan_id")
        by_scenario = {name: rows["loss"][rows["scenario"] == name] for name in paths}
        return pd.DataFrame(by_scenario).reindex(both)

    def _disclose(
        self, disclosures: Disclosures, both: int, left: int, new: int, differences: Sequence[str]
    ) -> None:
        model = f"differs in: {listing(differences, 8)}" if differences else "is the same"
        when = quarter_label(self._then) + (", as this one" if self._then == self.book.end else "")
        said = f"is of {when}. {both:,} loans are in both runs, {left:,} left and {new:,} are new"
        disclosures.assumed[PREVIOUS_RUN] = f"{said}. The model {model}"

    def _warnings(self, both: int, lost: int, regained: int, waiting: int) -> Iterator[str]:
        if not both:
            yield (
                "No loan is projected in both this run and the previous one. Check that it is of "
                "the same book, and that the loans have kept their ids."
            )
        if lost or regained:
            yield (
                f"{lost:,} loans that the previous run projected still owe but are left out now, "
                f"and {regained:,} that it left out are projected now. The change has a line for "
                "them, which is no change in risk."
            )
        if waiting:
            yield (
                f"The previous model cannot project {waiting:,} of the loans in both runs as they "
                "stand today. What remains of their change counts as the model's."
            )
        if unpaired := [name for name in self.present.basis.paths if name not in self.pairs]:
            yield (
                f"The previous run has no scenario {listing(unpaired)}, so no change is shown for "
                "it. If it was renamed, pair the names in previous_scenarios."
            )


def _apart(run: Run, both: pd.Index, other: Run) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The losses of the loans that are not on the `other` run's book, and of those it left out."""
    alone = run.losses.drop(both)
    is_left_out = alone.index.isin(other.states.index)
    return alone[~is_left_out], alone[is_left_out]


def _with_definitions(book: Book, model: LossModel) -> Book:
    """The book with a model's own lattice, variance, variables and groups in place of today's."""
    market, derived = book.market, Variables.of(model.variables, groupings(model.groups))
    dispersion = {**market.dispersion, **model.dispersion}
    market = replace(market, lattice=model.lattice or market.lattice, dispersion=dispersion)
    book = replace(book, market=market)
    groups = {**book.groups, **derived.groups}
    variables = {**book.variables, **derived.expressions}
    if (groups, variables) == (book.groups, book.variables):
        return book
    without = partial(_replaced, partial(pd.DataFrame.drop, columns=[*variables], errors="ignore"))
    partitions = [partial(without, read) for read in book.partitions]
    book = replace(book, partitions=partitions, groups=groups, variables=variables)
    return with_fixed_variables(book)


def _with_columns(book: Book, columns: pd.DataFrame, dropped: Sequence[str]) -> Book:
    """The book with these `columns`, which are by id. Each partition carries only its own rows."""
    partitions = []
    for read, ids in zip(book.partitions, book.map(_ids, ["loan_id"]), strict=True):
        change = partial(_assigned, columns.reindex(ids), dropped)
        partitions.append(partial(_replaced, change, read))
    return replace(book, partitions=partitions)


def _ids(loans: pd.DataFrame) -> pd.Series:
    return ids_as_text(loans["loan_id"])


def _assigned(columns: pd.DataFrame, dropped: Sequence[str], loans: pd.DataFrame) -> pd.DataFrame:
    own = {
        str(name): (values.mask(values == "") if name in TEXT_STATES else values).to_numpy()
        for name, values in columns.items()
    }
    return loans.drop(columns=list(dropped), errors="ignore").assign(**own)


def _replaced(
    change: Callable[[pd.DataFrame], pd.DataFrame],
    read: ReadLoans,
    columns: Collection[str] | None = None,
) -> pd.DataFrame:
    return change(read(columns))
