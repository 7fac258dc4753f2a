"""How a covariate is defined: a function whose arguments name what it is made from.

There are three kinds, each with its decorator. `definitions.py` has the covariates themselves.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

RATE, PRICES = "market_rate", "house_prices"
"""What a covariate can follow."""

SERIES = {"rate": RATE, "locked_rate": RATE, "log_index": PRICES}
"""The market's series, and what each follows. The log index has an arbitrary origin."""

Function = TypeVar("Function", bound=Callable[..., Any])
Kind = Literal["given", "market", "loan", "sum"]
Role = Literal["column", "reserved", "intermediate"]
"""A `column` of the panel gives way to a user's own of that name, and a `reserved` one does not.
An `intermediate` value serves other covariates only."""


@dataclass(frozen=True)
class Covariate:
    """`slot` is its row in the kernel's working array, which comes after those of its `inputs`."""

    name: str
    slot: int
    kind: Kind
    role: Role
    follows: frozenset[str]
    inputs: tuple[str, ...] = ()
    function: Any = None
    look_back: int = 0


class Registry(dict[str, Covariate]):
    """Covariates by name, in the order of their definitions."""

    def given(self, name: str, *follows: str) -> int:
        """Declare a value that the kernel itself supplies, and return its slot."""
        self[name] = Covariate(name, len(self), "given", "intermediate", frozenset(follows))
        return self[name].slot

    def of_market(
        self, look_back: int = 0, role: Role = "column"
    ) -> Callable[[Function], Function]:
        """A NumPy function of one of the `SERIES`, the same for all the loans of an area.

        It takes an array of shape (rows, look_back + quarters), and returns (rows, quarters).
        """
        return self._defining("market", role, look_back)

    def of_loan(self, role: Role = "column") -> Callable[[Function], Function]:
        """A function of earlier covariates, as numbers, in one loan-quarter."""
        return self._defining("loan", role)

    def summed(self, role: Role = "column") -> Callable[[Function], Function]:
        """Like `of_loan`, but the covariate is the function's sum over the loan's earlier ages."""
        return self._defining("sum", role)

    def needed_for(self, names: list[str]) -> set[str]:
        """These covariates, and all that they are made from."""
        inputs = [name for own in names for name in self[own].inputs if name in self]
        return {*names, *(self.needed_for(inputs) if inputs else ())}

    def _defining(
        self, kind: Kind, role: Role, look_back: int = 0
    ) -> Callable[[Function], Function]:
        def define(function: Function) -> Function:
            name, inputs = function.__name__, tuple(inspect.signature(function).parameters)
            if kind == "market":
                follows = frozenset(SERIES[series] for series in inputs)
            else:
                follows = frozenset[str]().union(*(self[own].follows for own in inputs))
            slot = len(self)
            self[name] = Covariate(name, slot, kind, role, follows, inputs, function, look_back)
            return function

        return define
