"""When each loan is at risk, in calendar quarters since its origination."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, IntArray
from hazards.data.quarters import quarter_of
from hazards.errors import InputError, listing

CAUSES = ("prepay", "default")
"""The competing risks. A cause's event code is its position plus one."""

HAZARD_COLUMNS = ("prepay_hazard", "default_hazard")
"""The columns of a table of cells that hold their hazards."""

STATUSES = ("censored", "prepaid", "defaulted")
"""How a loan ends. A status's event code is its position."""
LIFE_COLUMNS = ("origination_date", "first_observed", "end_date", "status", "term_months")
"""Those of a loan table that its `RiskWindows` follow from."""


@dataclass(frozen=True)
class RiskWindows:
    """For each loan, the ages `entry_age < age <= exit_age` and what ends them.

    `end_quarter` is that of the loan's `end_date`.
    """

    origination: IntArray
    term: IntArray
    entry_age: IntArray
    exit_age: IntArray
    event: IntArray
    end_quarter: IntArray

    @classmethod
    def of(cls, loans: pd.DataFrame) -> Self:
        """Apply the conventions on late entry, early exit and maturity to a loan table."""
        origination = quarter_of(loans["origination_date"])
        term = np.ceil(loans["term_months"].to_numpy(dtype=float) / 3).astype(np.int64)
        event = pd.Index(STATUSES).get_indexer(loans["status"])
        if np.any(event < 0):
            unknown = listing(loans["status"][event < 0].unique())
            raise InputError(f"Unknown status {unknown}. Use {listing(STATUSES)}.")
        entry_age = np.zeros(len(loans), dtype=np.int64)
        if "first_observed" in loans:
            seen = loans["first_observed"].fillna(loans["origination_date"])
            entry_age = np.maximum(quarter_of(seen) - origination, 0)
        end_quarter = quarter_of(loans["end_date"])
        exit_age = np.maximum(end_quarter - origination, np.where(event > 0, 1, 0))
        exit_age[end_quarter < origination + entry_age] = 0
        matured = exit_age >= term
        return cls(
            origination=origination,
            term=term,
            entry_age=entry_age,
            exit_age=np.where(matured, term - 1, exit_age),
            event=np.where(matured, 0, event),
            end_quarter=end_quarter,
        )

    @property
    def rows(self) -> IntArray:
        """How many panel rows each loan has."""
        return np.maximum(self.exit_age - self.entry_age, 0)

    @property
    def first_quarter(self) -> IntArray:
        return self.origination + self.entry_age + 1

    @property
    def last_quarter(self) -> IntArray:
        return self.origination + self.exit_age

    def until(self, quarter: int) -> Self:
        """The windows if every loan ran on to `quarter`, or to maturity, whatever it did."""
        exit_age = np.minimum(quarter - self.origination, self.term - 1)
        return replace(self, exit_age=exit_age, event=np.zeros_like(self.event))

    def select(self, keep: BoolArray | IntArray) -> Self:
        return type(self)(**{name: values[keep] for name, values in vars(self).items()})

    def last_row(self) -> Self:
        """Each loan's last age alone, even if it is 0 or was never at risk."""
        return replace(self, entry_age=self.exit_age - 1)

    def before_entry(self) -> Self:
        """The ages that passed before each loan was observed."""
        zeros = np.zeros_like(self.entry_age)
        return replace(self, entry_age=zeros, exit_age=self.entry_age, event=zeros)

    def span(self) -> tuple[int, int, int] | None:
        """The first origination, and the first and last quarter at risk, of loans with rows.

        An exit in the origination quarter counts at age 1, but does not lengthen the data.
        """
        used = self.select(self.rows > 0)
        if len(used.term) == 0:
            return None
        last = int(np.minimum(used.last_quarter, used.end_quarter).max())
        return (
            int(used.origination.min()),
            min(int(used.first_quarter.min()), last),
            last,
        )
