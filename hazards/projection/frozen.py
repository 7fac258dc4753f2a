"""A frozen model on a book or a tape: the saved fit, and the loans as its own study had them."""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import asdict, astuple, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import BaseModel, Field, ValidationError

from hazards.covariates.definitions import OPTIONAL_COVARIATES
from hazards.covariates.origination import NEEDS, loan_covariates
from hazards.covariates.payment_states import COLUMNS, FORBEARANCE, LATE, STATES
from hazards.data.ages import LIFE_COLUMNS
from hazards.data.groups import groupings
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, listing, naming
from hazards.fitting.fit import Fit
from hazards.formulas.variables import Variables
from hazards.house_prices.dispersion import Dispersion
from hazards.market.options import VarianceTerms
from hazards.options.lattice import TianLattice
from hazards.panel.building import COMPUTED_COLUMNS
from hazards.panel.tape import BALANCE, OWED
from hazards.projection.book import Book, ReadLoans, chosen_variables, with_fixed_variables
from hazards.projection.delinquency import payment_states
from hazards.projection.engine.equations import check_hazard_model
from hazards.projection.live_loans import scheduled_balances
from hazards.projection.options import NO_TREES_ON_PATHS
from hazards.projection.results.projected import Disclosures
from hazards.results.multistate import states_of
from hazards.results.prediction import covariates_of, where_of

_DEFAULT_STATES = {"90_days": LATE[1], "180_days": LATE[2]}
_LEAST_OF_SCHEDULE = 0.25  # a book that owes less than this share has its units wrong
_OF_THE_VARIANCE = {"pneq", "logpneq"}


class FittingStudy(BaseModel):
    """What a fit's numbers rest on beside its formulas. A study saves it as `study`."""

    default: Literal["180_days", "90_days", "exit"] | None = None
    forbearance: str = "counted"
    groups: dict[str, dict[str, Any]] = Field(default_factory=dict)
    variables: dict[str, str] = Field(default_factory=dict)
    lattice: TianLattice | None = None
    variance: dict[str, VarianceTerms] = Field(default_factory=dict)
    first_quarter: str | None = None
    last_quarter: str | None = None


@dataclass(frozen=True)
class SavedModel:
    """A fit with what is known of its study. One that came from a file has its name and hash."""

    fit: Fit
    name: str = ""
    sha256: str = ""
    record: FittingStudy = field(default_factory=FittingStudy)

    @property
    def named(self) -> list[str]:
        """The columns that its formulas and its `where` name."""
        where = where_of(self.fit)
        return [*covariates_of(self.fit), *(where.columns if where else ())]

    @property
    def derived(self) -> Variables:
        """The variables and groups that it needs, as far as it defines them."""
        variables = {**self.record.variables, **self.fit.variables}
        wanted = [*self.named, *filter(None, [self.fit.options.get("weights")])]
        return Variables.of(variables, groupings(self.record.groups)).only(wanted)

    @property
    def dispersion(self) -> Dispersion | None:
        """The mean over the areas of the variance that it was fitted with."""
        terms = [[own.A, own.B, own.C] for own in self.record.variance.values()]
        return Dispersion(*np.mean(terms, axis=0).round(12).tolist()) if terms else None


def load_model(path: Path) -> SavedModel:
    """Read a saved fit of any release, and refuse one that cannot be projected."""
    try:
        content = path.read_bytes()
        saved = json.loads(content)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Name a saved fit.") from None
    except (ValueError, RecursionError):
        raise InputError(
            f"{path.name} is not JSON, or is cut short. Copy it again from the folder "
            "data/STUDY/estimate of the study that fitted it."
        ) from None
    with naming(path.name):
        fit = Fit.from_dict(saved)
        check_hazard_model(fit)
        if fit.trees:
            raise InputError(NO_TREES_ON_PATHS)
        try:
            record = FittingStudy.model_validate(saved.get("study", {}))
        except ValidationError:
            raise InputError("Its record of its study is damaged. Copy it again.") from None
    return SavedModel(fit, path.name, hashlib.sha256(content).hexdigest(), record)


def suited_to(
    model: SavedModel, book: Book, disclosures: Disclosures, *, is_active: bool, has_lattice: bool
) -> Book:
    """The book with the model's own definitions. What it lacks is refused, and what differs said.

    Unless it `has_lattice` that the user stated, the book takes the model's. New loans are drawn
    from a panel, which must have the model's columns already.
    """
    if model.sha256:
        disclosures.assumed |= {"model file": model.name, "model SHA-256": model.sha256}
    record = model.record
    if record.first_quarter:
        disclosures.assumed["model's data"] = f"{record.first_quarter} to {record.last_quarter}"
    book = _with_definitions(model, book, is_active)
    sources = set(book.derived.sources(model.named))
    _check_sources(sources, book)
    if "latpoption" in sources:
        book = _with_lattice(model, book, has_lattice or not is_active, disclosures)
    if sources & _OF_THE_VARIANCE:
        _compare_variances(record.variance, book.market.dispersion, disclosures)
    if book.as_of:
        default = record.default or _default_by_states(model.fit)
        disclosures.assumed["default"] = _default_in_words(default)
        return with_defaults(book, default, spares_forbearance=record.forbearance != "counted")
    if None not in (record.default, book.default) and record.default != book.default:
        disclosures.warn(
            f'The model was fitted with default = "{record.default}", and these loans are read '
            f'with "{book.default}". Read them as its loans were read.'
        )
    return book


def _with_definitions(model: SavedModel, book: Book, adopts: bool) -> Book:
    needed = model.derived
    variables = chosen_variables([replace(model.fit, variables=needed.expressions)], book.variables)
    for name, group in needed.groups.items():
        own = book.groups.get(name, group)
        if (own.of, own.breaks, own.names) != (group.of, group.breaks, group.names):
            raise InputError(
                f"groups.{name} differs from the model's, which cuts {group.of} at "
                f"{listing(group.breaks, 20)} into {listing(group.names, 20)}. Remove yours, or "
                "give it another name."
            )
    added = needed.inputs.keys() - book.derived.inputs.keys()
    if not added or not adopts:
        return book
    if taken := added & set(book.partitions[0]().columns) - {"income_group"}:
        raise InputError(
            f"The model works out its own {min(taken)}, and the loans have a column of that name. "
            "Drop or rename theirs."
        )
    groups = {**needed.groups, **book.groups}
    _check_sources(Variables(variables, groups).sources(model.named), book)
    return with_fixed_variables(replace(book, variables=variables, groups=groups))


def _check_sources(sources: Collection[str], book: Book) -> None:
    market = book.market
    columns = loan_covariates(book.partitions[0]().head(1), market).columns
    known = {*columns, *COMPUTED_COLUMNS, *OPTIONAL_COVARIATES, *COLUMNS, *market.series}
    if absent := sorted(set(sources) - known):
        why = "".join(f" {name}: {NEEDS[name]}" for name in absent if name in NEEDS)
        places = "series or groups"
        if market.of_study:
            places = "[market.series.NAME] (with its lags) or [groups]"
        raise InputError(
            f"The model needs {listing(absent, 20)}, which the loans and the market lack. Give "
            f"each as the model's own study did: as a column of the loans, or in {places}.{why}"
        )


def _with_lattice(model: SavedModel, book: Book, keeps: bool, disclosures: Disclosures) -> Book:
    fitted, own = model.record.lattice, book.market.lattice
    if fitted is None:
        if own:
            disclosures.assumed["lattice"] = _unrecorded(asdict(own))
        return book
    if own is None or not keeps:
        disclosures.assumed["lattice"] = f"the model's own: {_terms(asdict(fitted))}"
        return replace(book, market=replace(book.market, lattice=fitted))
    if not np.allclose(astuple(own), astuple(fitted), rtol=1e-9, atol=0):
        disclosures.warn(
            f"The model was fitted with a lattice of {_terms(asdict(fitted))}, and this one has "
            f"{_terms(asdict(own))}. So latpoption is not what it was fitted on: state its lattice."
        )
    return book


def _compare_variances(
    fitted: Mapping[str, VarianceTerms], own: Mapping[str, Dispersion], disclosures: Disclosures
) -> None:
    """An area that the fit did not know should have the variance of one that it did."""
    if not fitted:
        disclosures.assumed["variance"] = _unrecorded(asdict(next(iter(own.values()))))
        return
    for area, spread in own.items():
        theirs = [fitted[area]] if area in fitted else list(fitted.values())
        if not any(np.allclose(astuple(spread), [t.A, t.B, t.C], atol=1e-11) for t in theirs):
            disclosures.warn(
                f"The model was fitted with a house price variance of {_terms(dict(theirs[0]))}, "
                f"and this one has {_terms(asdict(spread))}. So pneq is not what it was fitted on: "
                "state its variance."
            )
            return


def _terms(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())


def _unrecorded(values: Mapping[str, float]) -> str:
    return f"{_terms(values)}. The fit does not record its own: check that it was the same"


def _default_by_states(fit: Fit) -> str | None:
    """If no live loan of a multistate fit was ever so late, that is where its default lies."""
    if not fit.has_states or LATE[2] in states_of(fit):
        return None
    return "180_days" if LATE[1] in states_of(fit) else "90_days"


def _default_in_words(default: str | None) -> str:
    if default is None:
        return "the fit does not record its definition, so no loan is in default for being late"
    if default == "exit":
        return "a credit exit, as in the fit, so no loan is in default for being late"
    days = default.removesuffix("_days")
    return f"{days} days late, as in the fit. Loans that late, or in foreclosure, are in default"


def with_defaults(book: Book, default: str | None, spares_forbearance: bool = False) -> Book:
    """A tape whose loans past this definition of default are in default and unresolved."""
    if not book.as_of:
        return book
    if default in _DEFAULT_STATES:
        read = partial(_with_defaults, STATES.index(_DEFAULT_STATES[default]), spares_forbearance)
        book = replace(book, partitions=[partial(read, own) for own in book.partitions])
    return replace(book, default=default)


def _with_defaults(
    state: int, spares_forbearance: bool, read: ReadLoans, columns: Collection[str] | None = None
) -> pd.DataFrame:
    loans = read()
    is_past = payment_states(loans) >= state
    if spares_forbearance and FORBEARANCE in loans:
        is_past &= (loans[FORBEARANCE] != 1).to_numpy()
    loans["status"] = loans["status"].mask(is_past, "defaulted")
    return loans


def weights_for(fit: Fit, book: Book, disclosures: Disclosures) -> str | None:
    """The column that weighted the fit. A tape without it is taken for the whole book."""
    if not fit.statistics.get("weighted"):
        return None
    column: str | None = fit.options.get("weights")
    if column in book.partitions[0]().columns:
        return column
    if column and not book.as_of:
        raise InputError(f"The model is weighted by {column}, which the loans lack. Add it.")
    lack = f"the tape has no {column}" if column else "its release did not keep the column's name"
    disclosures.assumed["weights"] = f"none: each loan counts once. The fit is weighted, but {lack}"
    return None


def disclose_tape(book: Book, disclosures: Disclosures) -> None:
    """Say what a tape's date and balances stand for."""
    if book.as_of is None:
        return
    day, end = pd.Timestamp(book.as_of), quarter_label(book.end)
    disclosures.assumed["as_of"] = f"{book.as_of}, taken for the end of {end}"
    if day.month % 3:
        disclosures.warn(
            f"as_of is {book.as_of}, inside {end}. The loans are taken to stand so at the end of "
            "that quarter, so the months until then carry no risk and repay nothing."
        )
    columns = book.partitions[0]().columns
    if BALANCE not in columns:
        if "amount" not in columns:
            disclosures.warn("The tape has no balance or amount, so each loan counts as lending 1.")
        return
    wanted = [*LIFE_COLUMNS, "note_rate", BALANCE, *{"amount"} & set(columns)]
    lacking, owed, scheduled = np.sum(list(book.map(_against_schedule, wanted)), axis=0)
    disclosures.assumed["balances"] = (
        "the tape's, each repaid in level payments by its maturity. CLTV is ltv times balance over "
        "amount, moved by house prices"
    )
    if lacking:
        disclosures.warn(
            f"{lacking:,.0f} loans have no amount, so their CLTV rests on the scheduled balance "
            "and not on the tape's. Give the amount that was lent."
        )
    if owed < _LEAST_OF_SCHEDULE * scheduled:
        disclosures.warn(
            f"The tape's balances are {owed / scheduled:.2%} of the scheduled ones, which "
            "lowers every CLTV. Check that balance and amount are in the same units."
        )


def _against_schedule(loans: pd.DataFrame) -> list[float]:
    """The loans with no amount, and what the others owe by the tape and by their schedules."""
    scheduled = scheduled_balances(loans.drop(columns=OWED, errors="ignore"))
    is_known = ~np.isnan(scheduled)
    return [np.sum(~is_known), loans[BALANCE][is_known].sum(), scheduled[is_known].sum()]


def put_first(earlier: Disclosures, disclosures: Disclosures) -> None:
    """Add what was noted before the projection began."""
    disclosures.assumed = earlier.assumed | disclosures.assumed
    disclosures.warnings[:0] = earlier.warnings
