"""What a projection keeps so that a later one can explain the change, and reading it back.

A run's `Basis` is JSON. Its loans' opening states and their losses are Parquet.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import Field, model_validator

from hazards.covariates.payment_states import FORBEARANCE, HISTORY, STATE
from hazards.data.groups import Grouping
from hazards.errors import InputError, listing
from hazards.formulas.design import level_text
from hazards.house_prices.dispersion import Dispersion
from hazards.market.options import Section
from hazards.options.lattice import TianLattice
from hazards.projection.options import COMPARABLE, DiscountRate, Value
from hazards.scenarios.paths import Paths
from hazards.status.records import ARREARS

BASIS_FILE = "projection_basis_{}.json"
STATES_FILE = "projection_states_{}.parquet"
LOANS_FILE = "projection_loans_{}.parquet"
RUN_FILES = (BASIS_FILE, STATES_FILE, LOANS_FILE)

TEXT_STATES = (HISTORY, STATE)
STATE_COLUMNS = (*TEXT_STATES, ARREARS, FORBEARANCE)
"""The loans' columns from which a model takes their opening states."""
OWN_SEVERITY = "_own_severity"
"""Each loan's severity, if that is a column."""


class SavedPaths(Section):
    """A scenario's `Paths` as they were stated, in lists."""

    growth: list[list[float]] = Field(min_length=1)
    series: dict[str, list[list[float]]]
    start: dict[str, float]
    shifts: dict[str, list[list[float]]]

    @classmethod
    def of(cls, paths: Paths) -> Self:
        return cls(
            growth=paths.growth.tolist(),
            series={name: values.tolist() for name, values in paths.series.items()},
            start=dict(paths.start),
            shifts={name: values.tolist() for name, values in paths.shifts.items()},
        )

    def restored(self) -> Paths:
        series = {name: np.array(values) for name, values in self.series.items()}
        shifts = {name: np.array(values) for name, values in self.shifts.items()}
        return Paths(np.array(self.growth), series, self.start, shifts=shifts)

    @model_validator(mode="after")
    def _same_quarters(self) -> Self:
        paths = self.restored()
        if any(values.shape != paths.growth.shape for values in paths.series.values()):
            raise ValueError("the series differ in length")
        return self


class LossModel(Section):
    """All that turns loans and paths into losses. Without a `fit`, the model has a `name`.

    The `lattice` and the `dispersion` by area are kept if its terms rest on them. `severity` is as
    a study would state it, with any estimates in place.
    """

    name: str | None
    fit: dict[str, Any] | None
    variables: dict[str, str]
    groups: dict[str, dict[str, Any]]
    lattice: TianLattice | None
    dispersion: dict[str, Dispersion]
    severity: Any
    discount_rate: DiscountRate
    quarters: int | Literal["lifetime"]
    forbearance_quarters: int

    def differences(self, other: Self) -> list[str]:
        ours, theirs = self.model_dump(mode="json"), other.model_dump(mode="json")
        for area in ours["dispersion"].keys() ^ theirs["dispersion"].keys():
            ours["dispersion"].pop(area, None)  # an area that only one run has is no difference
            theirs["dispersion"].pop(area, None)
        return [key for key in ours if ours[key] != theirs[key]]


class Basis(Section):
    """What a run rests on, and its total loss in each scenario. `end` is its last quarter of data.

    `state_columns` are those of `STATE_COLUMNS` that its loans had and its model could read.
    """

    format_version: Literal[1] = 1
    end: int
    model: LossModel
    state_columns: list[str]
    cases: dict[str, Value]
    paths: dict[str, SavedPaths]
    expected_loss: dict[str, float]
    unresolved_loss: float
    scenario_weights: dict[str, float] = Field(default_factory=dict)

    def write(self, folder: Path, name: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        text = json.dumps(self.model_dump(mode="json"), allow_nan=False)
        (folder / BASIS_FILE.format(name)).write_text(text, encoding="utf-8")


def plain_groups(groups: Mapping[str, Grouping]) -> dict[str, dict[str, Any]]:
    return {name: asdict(group) for name, group in groups.items()}


@dataclass(frozen=True)
class Run:
    """A run's loans, indexed by their ids as text.

    `states` has every live loan, whether it was projected or not. `losses` has the projected
    ones' weighted expected losses, with a column for each scenario.
    """

    basis: Basis
    states: pd.DataFrame
    losses: pd.DataFrame

    @classmethod
    def of(cls, basis: Basis, states: pd.DataFrame, losses: Sequence[pd.DataFrame]) -> Self:
        """`losses` are the `weighted_losses` of any pieces of the results by loan."""
        rows = pd.concat(losses, ignore_index=True)
        by_scenario = {
            name: own.set_index("loan_id")["loss"]
            for name, own in rows.groupby("scenario", sort=False, observed=True)
        }
        totals = [
            by_scenario[name].sum() if name in by_scenario else np.nan for name in basis.paths
        ]
        stated = [basis.expected_loss.get(name, np.nan) for name in basis.paths]
        states = states.drop_duplicates("loan_id").set_index("loan_id")
        is_whole = np.allclose(totals, stated, rtol=1e-9, atol=0)
        if not is_whole or not rows["loan_id"].isin(states.index).all():
            raise InputError(
                "The previous run's results by loan do not match its totals and states, so they "
                "were edited or come from different runs. Run it again."
            )
        return cls(basis, states, pd.DataFrame(by_scenario)[list(basis.paths)])


def ids_as_text(ids: pd.Series) -> pd.Series:
    """The same loan has the same id, whether a file or a frame gave it as a number or as text."""
    if pd.api.types.infer_dtype(ids) == "string":
        return ids.astype(object)
    return ids.astype(object).map(level_text)


def weighted_losses(by_loan: pd.DataFrame) -> pd.DataFrame:
    """Of some results by loan: `loan_id`, `scenario`, and the `loss` times any weight."""
    loss = by_loan["expected_loss"] * by_loan.get("weight", 1.0)
    ids = ids_as_text(by_loan["loan_id"])
    return pd.DataFrame({"loan_id": ids, "scenario": by_loan["scenario"], "loss": loss})


def state_rows(loans: pd.DataFrame, columns: Iterable[str], severity: str | None) -> pd.DataFrame:
    """Each loan's id, these `columns` and any own `severity`, in types that every partition shares.

    Missing text is empty.
    """
    known = loans.reindex(columns=list(columns))
    rows = {"loan_id": ids_as_text(loans["loan_id"])}
    for name, values in known.astype(object).items():
        if name in TEXT_STATES:
            rows[str(name)] = values.where(values.notna(), "").astype(str)
        else:
            rows[str(name)] = pd.to_numeric(values, errors="coerce").astype(float)
    if severity:
        own = loans.reindex(columns=[severity])[severity].astype(object)
        rows[OWN_SEVERITY] = pd.to_numeric(own, errors="coerce").astype(float)
    return pd.DataFrame(rows)


def run_files(path: Path) -> list[Path]:
    """The files of the runs in a reports folder, or of the one run that a file in it names."""
    folder = path if path.is_dir() else path.parent
    files = (folder / file.format(name) for name in _names(path) for file in RUN_FILES)
    return [file for file in files if file.is_file()]


def _names(path: Path) -> list[str]:
    """The projections that the path may mean."""
    if not path.exists():
        raise InputError(f"previous: {path} does not exist. Give the earlier run's reports folder.")
    folder = path if path.is_dir() else path.parent
    opening, _, ending = BASIS_FILE.partition("{}")
    files = sorted(folder.glob(BASIS_FILE.format("*")))
    names = [file.name.removeprefix(opening).removesuffix(ending) for file in files]
    if not names:
        raise InputError(
            f"previous: {folder} has no {BASIS_FILE.format('NAME')}. Give the earlier run's folder "
            f"reports/STUDY. That run needs {COMPARABLE}: add them, and run it again."
        )
    meant = [name for name in names if path.name in (file.format(name) for file in RUN_FILES)]
    return meant or names


def read_run(path: Path, name: str | None = None) -> Run:
    """The run at `path`. Of several in a folder, that of the projection of this `name`."""
    names, folder = _names(path), path if path.is_dir() else path.parent
    if len(names) > 1 and name not in names:
        raise InputError(
            f"previous: {folder} holds the projections {listing(names)}. Name one's file, such as "
            f"{BASIS_FILE.format(names[0])}."
        )
    chosen = name if name in names else names[0]
    basis_file, states_file, loans_file = (folder / file.format(chosen) for file in RUN_FILES)
    file = basis_file
    try:
        basis = Basis.model_validate(json.loads(file.read_text(encoding="utf-8")))
        file = states_file
        states = pd.read_parquet(file)
        states = states[["loan_id", *basis.state_columns, *states.filter([OWN_SEVERITY])]]
        file = loans_file
        wanted = {"loan_id", "scenario", "expected_loss", "weight"}
        columns = [column for column in pq.read_schema(file).names if column in wanted]
        losses = weighted_losses(pd.read_parquet(file, columns=columns))
    except (OSError, ValueError, KeyError, pa.ArrowException) as error:
        raise InputError(
            f"previous: {file} is missing, damaged or of a later release. Restore it, or run the "
            "earlier study again."
        ) from error
    return Run.of(basis, states, [losses])
