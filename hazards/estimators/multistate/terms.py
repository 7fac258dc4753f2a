"""Which formula each move takes, and how many of its terms the move's loans can bear."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.covariates.payment_states import CURRENT, REPERFORMING, STATES
from hazards.data.partitions import PartitionedPanel
from hazards.errors import InputError, listing, suggestion
from hazards.estimators.multistate.outcomes import possible_moves, with_onset_as_default
from hazards.estimators.options import MultistateOptions
from hazards.estimators.preset.preset import NOTE_OPENING, Preset, choose
from hazards.fitting.multinomial import Block
from hazards.formulas.design import formula_columns
from hazards.results.multistate import EXITS, move_name

LOANS_PER_PARAMETER = 10

_ROWS_AT_ONCE = 8192
_LEAST_OWN_VARIANCE = 1e-8  # the share of a term's that the earlier terms do not explain
_FURTHEST_APART = 4.0  # in log odds, that a warm start may put the two sides' means
_TELLING_MOVES = 3  # expected at a level, before its having none counts as a zero probability
_CREDIT_TERMS = (
    "clip(cltv, 0.3, 1.5)",
    "clip(unemploy, 3, 10)",
    "clip(fill(fico), 620, 800)",
    "clip(price_growth, -0.15, 0.1)",
    "log(clip(fill(amount) / 200000, 0.2, 4))",
)
_INCENTIVE = "clip(incentive, -0.1, 0.15)"


@dataclass(frozen=True)
class Formulas:
    """The formula of each move that occurs, by its name, and what there is to say of them.

    `keys` has those that a preset stands for.
    """

    by_move: Mapping[str, str]
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    keys: pd.DataFrame | None = None

    @classmethod
    def stated(
        cls, options: MultistateOptions, states: Sequence[str], moves: Sequence[tuple[str, str]]
    ) -> Self:
        """A move between the usual states may be named though a sample happens to lack it."""
        by_exit = dict(zip(EXITS, (options.prepay, options.default), strict=True))
        common = options.formula or "1"
        by_move = {move_name(a, b): by_exit.get(b) or common for a, b in moves}
        possible = {move_name(*pair) for pair in possible_moves([*states, *STATES])}
        for name in sorted(options.moves.keys() - possible):
            raise InputError(f'moves names "{name}", which is no move. {suggestion(name, by_move)}')
        unused = [name for name in options.moves if name not in by_move]
        warning = f"No loan moves from {listing(unused)}, so that formula in moves is not used."
        formulas = {name: options.moves.get(name, own) for name, own in by_move.items()}
        return cls(formulas, warnings=[warning] if unused else [])

    @classmethod
    def of_preset(
        cls,
        options: MultistateOptions,
        states: Sequence[str],
        moves: Sequence[tuple[str, str]],
        panel: PartitionedPanel,
    ) -> Self:
        """A current loan prepays as in the forecast preset, and falls late as it defaults there.

        Every other move takes a few bounded terms of credit risk, and a payoff the incentive too.
        """
        if CURRENT not in states or not set(states) <= set(STATES):
            raise InputError(
                f"The preset is for the states {listing(STATES)}, and these are {listing(states)}. "
                "Rename them, or give a formula."
            )
        onsets = with_onset_as_default(panel, [CURRENT, REPERFORMING])
        chosen = choose(onsets, weighs_recency=False, also_required=options.columns)
        prepay, default, ages = map(chosen.options.get, ("prepay", "default", "baseline"))
        usable = formula_columns(prepay or "1", default or "1")
        credit = [term for term in _CREDIT_TERMS if formula_columns(term)[0] in usable]
        payoff = [*[_INCENTIVE] * ("incentive" in usable), *credit]
        common = {"formula": _joined(*credit), "prepay": _joined(*payoff)}
        of_current = {EXITS[0]: prepay, "late_30": default, "late_90": default}
        own = {
            move_name(CURRENT, end): _joined(formula, ages)
            for end, formula in of_current.items()
            if (CURRENT, end) in moves
        }
        own |= options.moves
        written = cls.stated(options.model_copy(update={**common, "moves": own}), states, moves)
        keys = common | {f'moves."{name}"': formula for name, formula in own.items()}
        return replace(
            written,
            notes=_of_onsets(chosen.notes),
            warnings=[*_of_onsets(chosen.warnings), *written.warnings],
            keys=Preset(keys, (), ()).to_frame(),
        )


def _joined(*terms: str | None) -> str:
    return " + ".join(term for term in terms if term and term != "1") or "1"


def _of_onsets(texts: Sequence[str]) -> list[str]:
    """The preset's remarks, whose default equation is here that of falling late."""
    own = (text for text in texts if text.startswith(NOTE_OPENING.strip()))
    return [text.replace("default", "delinquency") for text in own]


class Moments(NamedTuple):
    """By state and outcome: the rows, their terms' means, and cross-products about those.

    The shapes are (states, outcomes), and that with (terms,) and (terms, terms).
    """

    rows: FloatArray
    means: FloatArray
    products: FloatArray

    @classmethod
    def of(cls, block: Block) -> "Moments":
        """Of the rows whose outcome is known."""
        rows, width = block.counts[:, :-1], len(block.x)
        means, products = np.zeros((*rows.shape, width)), np.zeros((*rows.shape, width, width))
        for state, outcome in np.argwhere(rows):
            x = block.x[:, slice(*block.bounds[state, outcome + 1 : outcome + 3])]
            means[state, outcome] = x.mean(axis=1)
            for start in range(0, x.shape[1], _ROWS_AT_ONCE):
                centred = x[1:, start : start + _ROWS_AT_ONCE] - means[state, outcome, 1:, None]
                products[state, outcome, 1:, 1:] += centred @ centred.T
        return cls(rows.astype(float), means, products)

    @classmethod
    def pooled(cls, parts: Sequence["Moments"]) -> "Moments":
        """Of several sets of rows together (Chan, Golub and LeVeque 1979)."""
        rows = np.sum([part.rows for part in parts], axis=0)
        sums = np.sum([part.rows[..., None] * part.means for part in parts], axis=0)
        means, products = sums / np.maximum(rows, 1)[..., None], np.zeros_like(parts[0].products)
        for part in parts:
            gaps = part.means - means
            products += part.products + np.einsum("...,...i,...j->...ij", part.rows, gaps, gaps)
        return cls(rows, means, products)

    def at(self, state: int, outcome: int) -> "Moments":
        return Moments(*(values[state, outcome] for values in self))

    def overall(self) -> "Moments":
        rows, means = self.rows.ravel(), self.means.reshape(self.rows.size, -1)
        centre = rows @ means / rows.sum()
        between = (means - centre).T * rows @ (means - centre)
        return Moments(rows.sum(), centre, self.products.sum(axis=(0, 1)) + between)

    def adds(self, term: int, taken: Sequence[int]) -> bool:
        """Of one set of rows: whether the term varies beyond what the `taken` ones explain."""
        own = self.products[term, term]
        if own <= 1e-20 * self.rows * self.means[term] ** 2:
            return False
        if not taken:
            return True
        lines = self.products.take(taken, axis=0)
        among, shared = lines.take(taken, axis=1), lines[:, term]
        scale = np.sqrt(among.diagonal())
        explained = shared / scale @ np.linalg.solve(among / scale / scale[:, None], shared / scale)
        return bool(own - explained > _LEAST_OWN_VARIANCE * own)


def discriminant(
    movers: Moments, base: Moments, terms: Sequence[int], centres: FloatArray
) -> tuple[float, FloatArray]:
    """Fisher's linear discriminant, as a warm start that needs no pass over the rows.

    The slopes are `inv(S) (m1 - m0)`, for the two sides' means and the mean of their covariances.
    With them comes what the log odds at the `centres` exceed the overall log odds by.
    """
    if not terms:
        return 0.0, np.empty(0)
    own = list(terms)
    cov = (movers.products / movers.rows + base.products / base.rows)[np.ix_(own, own)] / 2
    scale = np.sqrt(cov.diagonal())
    gap, middle = (movers.means - base.means)[own], (movers.means + base.means)[own] / 2
    slopes = np.linalg.solve(cov / np.outer(scale, scale), gap / scale) / scale
    if slopes @ gap > _FURTHEST_APART:
        slopes *= _FURTHEST_APART / (slopes @ gap)
    return float(slopes @ (centres[own] - middle)), slopes


@dataclass
class Chosen:
    """A move's terms, by their places in a block.

    The `free` ones are estimated. The `never` ones are levels at which the move was expected and
    never made. The others are left out, as `crowded` for want of loans or as `flat`.
    """

    free: list[int] = field(default_factory=list)
    never: list[int] = field(default_factory=list)
    crowded: list[int] = field(default_factory=list)
    flat: list[int] = field(default_factory=list)

    @classmethod
    def of(
        cls, terms: IntArray, movers: Moments, base: Moments, slopes: int, is_dummy: BoolArray
    ) -> Self:
        """Take the `terms` in their order, up to so many `slopes`.

        A term must vary on its own among the `movers` and among the `base` outcome's rows, or its
        estimate would run off to infinity.
        """
        chosen = cls()
        for term in terms.tolist():
            expected = movers.rows * base.means[term]
            if is_dummy[term] and movers.means[term] == 0 and expected >= _TELLING_MOVES:
                chosen.never.append(term)
            elif len(chosen.free) >= slopes:
                chosen.crowded.append(term)
            elif movers.adds(term, chosen.free) and base.adds(term, chosen.free):
                chosen.free.append(term)
            else:
                chosen.flat.append(term)
        return chosen
