"""Each move's parameters: where they stand, where they start, and what is said of them."""

import math
from collections.abc import Iterator

import numpy as np

from hazards.compute.arrays import BoolArray
from hazards.errors import listing
from hazards.estimators.multistate.blocks import Specification, Summary
from hazards.estimators.multistate.terms import (
    Chosen,
    Moments,
    discriminant,
)
from hazards.fitting.driver import (
    likelihood_statistics,
)
from hazards.fitting.identification import NEVER
from hazards.fitting.multinomial import Multinomial
from hazards.fitting.newton import Maximum
from hazards.fitting.reported import Label, Reported
from hazards.results.estimates import OMITTED, ZERO_HAZARD
from hazards.results.multistate import (
    CONSTANT,
    EXITS,
    move_name,
    nearest,
)

_MANY_UNKNOWN = 0.25  # of a state's rows


class Layout:
    """Each move's base outcome, its `chosen` terms, and their places among the `parameters`.

    A parameter has a label, a start, whether it is fixed, and its term's range.
    """

    def __init__(self, spec: Specification, summary: Summary, loans_per_parameter: int) -> None:
        self.spec, self.summary, self.loans_per_parameter = spec, summary, loans_per_parameter
        self.bases = [self._base(state) for state in range(len(spec.states))]
        overall = summary.moments.overall()
        is_dummy = _are_dummies(overall, summary)
        self.chosen = {
            (state, outcome): self._choose(state, outcome, is_dummy)
            for state, outcome in np.argwhere(summary.counts[:, :-1]).tolist()
            if outcome != self.bases[state]
        }
        places = np.full((len(spec.states), len(spec.outcomes), len(spec.terms)), -1)
        centres, spread = np.append(0, overall.means[1:]), summary.highest - summary.lowest
        self.parameters: list[tuple[Label, float, bool, float]] = []
        for chosen in self.chosen.values():
            centres[chosen.never] = 0
        for (state, outcome), chosen in self.chosen.items():
            move, weights = self._name(state, outcome), summary.weighted[state]
            terms = [0, *chosen.free, *chosen.never]
            places[state, outcome, terms] = len(self.parameters) + np.arange(len(terms))
            odds = weights[outcome] / (weights[self.bases[state]] or weights[-1])
            movers, base = (summary.moments.at(state, s) for s in (outcome, self.bases[state]))
            shift, slopes = discriminant(movers, base, chosen.free, centres)
            constant = math.log(odds) + shift
            self.parameters.append((("coefficient", move, CONSTANT), constant, False, 1.0))
            for term, slope in zip(chosen.free, slopes, strict=True):
                label = ("coefficient", move, spec.terms[term])
                self.parameters.append((label, slope, False, spread[term]))
            for term in chosen.never:
                self.parameters.append(((ZERO_HAZARD, move, spec.terms[term]), NEVER, True, 1.0))
        survives = np.arange(len(spec.outcomes)) < len(spec.states)
        self.model = Multinomial(places, centres, survives)

    def _base(self, state: int) -> int:
        """Staying. If no loan stays, the commonest move, to another state if there is any."""
        counts, live = self.summary.counts[state], len(self.spec.states)
        if counts[state] or not counts[:-1].any() or (counts[-1] and not counts[:live].any()):
            return state
        return int(np.argmax(counts[:live] if counts[:live].any() else counts[:-1]))

    def _choose(self, state: int, outcome: int, is_dummy: BoolArray) -> Chosen:
        sides = outcome, self.bases[state]
        loans = int(self.summary.movers[state, list(sides)].min())
        terms = self.spec.places_of(self.spec.designs[self._name(state, outcome)])
        movers, base = (self.summary.moments.at(state, side) for side in sides)
        return Chosen.of(terms, movers, base, loans // self.loans_per_parameter - 1, is_dummy)

    def _name(self, state: int, outcome: int) -> str:
        return move_name(self.spec.states[state], self.spec.outcomes[outcome])

    def report(self, top: Maximum) -> Reported:
        """Every term of each move. One that is left out is zero, as are all of a base move's."""
        reported, linear = Reported(), self.model.uncentring()
        for state, outcome in np.argwhere(self.summary.counts[:, :-1]).tolist():
            if outcome == state:
                continue
            move = self._name(state, outcome)
            ages = map(int, self.summary.ages)
            reported.ages[move] = dict.fromkeys(ages, len(reported.labels))
            for term in (0, *self.spec.places_of(self.spec.designs[move])):
                if (place := self.model.places[state, outcome, term]) < 0:
                    reported.add((OMITTED, move, self.spec.terms[term]), 0, np.zeros(len(linear)))
                else:
                    reported.add(
                        self.parameters[place][0], linear[place] @ top.point, linear[place]
                    )
        return reported

    def notes(self) -> Iterator[str]:
        spec, counts = self.spec, self.summary.counts
        yield "Coefficients are log odds against staying."
        for state, base in enumerate(self.bases):
            if base != state:
                yield (
                    f"No loan stays {spec.states[state]}, so its moves are against "
                    f"{spec.outcomes[base]}."
                )
        if unknown := int(counts[:, -1].sum()):
            yield (
                f"{unknown:,} rows end in a state that is not known. They count as quarters that "
                "the loan survived."
            )
        for (state, outcome), chosen in self.chosen.items():
            move, loans = self._name(state, outcome), self.summary.movers[state, outcome]
            crowded, flat, never = (
                listing([spec.terms[term] for term in terms], 6)
                for terms in (chosen.crowded, chosen.flat, chosen.never)
            )
            if chosen.crowded and not chosen.free:
                yield f"{move} is too rare for more than a constant: {loans:,} loans make it."
            elif chosen.crowded:
                yield f"{move} is rare, with {loans:,} loans, and falls back to omit {crowded}."
            if chosen.flat:
                yield f"{move} omits {flat}, for want of variation among its rows."
            if chosen.never:
                yield f"No loan moves from {move} with {never}, so that has zero probability."

    def warnings(self) -> Iterator[str]:
        states, counts = self.spec.states, self.summary.counts
        origins = {states[state] for state, _ in self.chosen}
        origins |= {name for state, name in enumerate(states) if self.bases[state] != state}
        made = {self._name(*pair) for pair in np.argwhere(counts[:, :-1]).tolist()}
        if lost := [move for move in self.spec.designs if move not in made]:
            yield (
                f"Every row that moves from {listing(lost)} is left out for a missing value, so "
                "the model predicts that no loan will. Supply the values, or drop their terms."
            )
        for state, (name, own) in enumerate(zip(states, counts, strict=True)):
            if not own[:-1].any() and not counts[:, state].any():
                yield f"No usable row moves to or from {name}, so it has no predictions."
            elif name not in origins:
                other = nearest(name, origins)
                fate = f"takes the equations of {other}" if other else "is never left"
                yield f"No loan is seen to leave {name}, so in predictions it {fate}."
            elif own[-1] > _MANY_UNKNOWN * own.sum():
                yield (
                    f"{own[-1] / own.sum():.0%} of the rows that begin in {name} end in a state "
                    "that is not known. If that depends on where they ended, as it does when a "
                    "panel's rows are chosen by their state, the estimates are biased."
                )
        for cause, own in zip(EXITS, counts[:, len(states) : -1].T, strict=True):
            if not own.any():
                yield f"No loan in these rows has {cause}, so the model predicts that none will."

    def statistics(self, top: Maximum) -> dict[str, float]:
        summary, states = self.summary, self.spec.states
        parameters = sum(not is_fixed for _, _, is_fixed, _ in self.parameters)
        prepayments, defaults, unknown = summary.counts[:, len(states) :].sum(axis=0).tolist()
        by_state = {"rows": summary.counts.sum(axis=1), "loans": summary.loans_by_state}
        return {
            "rows": int(summary.counts.sum()),
            "loans": summary.loans,
            "prepayments": prepayments,
            "defaults": defaults,
            "unknown_outcomes": unknown,
            **likelihood_statistics(top.value, parameters, summary.loans),
            "iterations": top.iterations,
            "weighted": int(self.spec.options.weights is not None),
            **{
                f"{key}_{state}": int(count)
                for key, counts in by_state.items()
                for state, count in zip(states, counts, strict=True)
            },
        }


def _are_dummies(overall: Moments, summary: Summary) -> BoolArray:
    """A term between 0 and 1 takes only those values if its square has the same mean."""
    squares = overall.products.diagonal() / overall.rows + overall.means**2
    is_bounded = (summary.lowest == 0) & (summary.highest == 1)
    return is_bounded & np.isclose(squares, overall.means, rtol=1e-9, atol=0)
