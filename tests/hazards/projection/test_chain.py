"""A made-up chain of four states, against histories that are simulated one by one."""

import numpy as np
import pandas as pd
import pytest

from hazards.fitting.fit import Fit, parameter_table
from hazards.formulas.design import Design
from hazards.projection.engine import flows as measures
from hazards.projection.engine.chain import Chain, expected_moves
from hazards.projection.engine.opening import OPENING, STATE
from hazards.projection.engine.projector import Projector
from hazards.results.multistate import EXITS, Move
from hazards.scenarios.paths import Paths
from tests.hazards.projection.test_flows import NEW, SETTING

STATES = ["current", "cured", "late", "very late"]
# Each move's log odds against staying: a constant, and a slope in CLTV.
MOVES = {
    ("current", "late"): (-3.5, 1.5),
    ("current", "prepaid"): (-1.5, -1.0),
    ("cured", "late"): (-2.0, 1.0),
    ("cured", "prepaid"): (-3.0, 0.0),
    ("late", "cured"): (0.5, -1.0),
    ("late", "very late"): (-0.8, 0.5),
    ("very late", "cured"): (-1.5, 0.0),
    ("very late", "defaulted"): (-2.0, 1.2),
}
QUARTERS, GROWTH, LIVES = 12, -0.02, 200_000
LOAN = NEW | {"term_months": 60, "age": 2, OPENING: 100.0}


def chain_and_fit(link):
    chain = Chain(STATES, [Move(*move, str(move)) for move in MOVES], link, late=STATES[2:])
    labels, ages = [], {}
    for name in chain.equations:
        ages[name] = dict.fromkeys([1, 200], len(labels))
        labels += [("baseline", name, "constant"), ("coefficient", name, "cltv")]
    design = Design.learn("cltv", pd.DataFrame([LOAN]))
    fit = Fit(
        estimator="made up",
        covariance="",
        parameters=parameter_table(labels, np.ravel(list(MOVES.values()))),
        joint_cov=np.zeros((len(labels), len(labels))),
        designs=dict.fromkeys(chain.equations, design),
        statistics={},
        ages=ages,
    )
    return chain, fit


def simulated(start, link):
    """By quarter: the shares in each state or exit, the mean balance, and the mean loss."""
    random, places = np.random.default_rng(start), [*STATES, *EXITS]
    annuities = 1 - 1.025 ** -np.arange(18.0, 18 - QUARTERS - 1, -1)
    scheduled = 100 * annuities / annuities[0]
    state, balance, found = np.full(LIVES, start), np.full(LIVES, 100.0), []
    for q in range(1, QUARTERS + 1):
        cltv = 0.9 * scheduled[q] / 100 * np.exp(-GROWTH * q)
        odds = np.zeros((len(places), len(places)))
        for (origin, destination), (constant, slope) in MOVES.items():
            odds[places.index(origin), places.index(destination)] = np.exp(constant + slope * cltv)
        total = np.maximum(odds.sum(axis=1, keepdims=True), 1e-300)
        matrix = odds / (1 + total) if link == "logit" else odds / total * -np.expm1(-total)
        matrix += np.diag(1 - matrix.sum(axis=1))
        after = (random.random(LIVES)[:, None] > matrix.cumsum(axis=1)[state, :-1]).sum(axis=1)
        loss = np.mean(0.4 * balance * ((after == 5) & (state != 5))) / 1.02**q
        balance = np.select([after < 2, after < 4], [scheduled[q], balance], 0.0)
        state = after
        found.append([*np.bincount(state, minlength=6) / LIVES, balance.mean(), loss])
    return np.array(found).T


@pytest.mark.parametrize(("start", "link"), [(0, "logit"), (3, "logit"), (2, "hazard")])
def test_four_states_give_the_means_of_simulated_histories(start, link):
    chain, fit = chain_and_fit(link)
    paths = Paths(np.full((QUARTERS, 2), GROWTH), {"market_rate": np.full((QUARTERS, 2), 0.1)}, {})
    projector = Projector(fit, SETTING, 0.08, stated_chain=chain)
    (flows,), _ = projector.together(pd.DataFrame([LOAN | {STATE: start}]), [paths])
    *shares, balance, loss = simulated(start, link)
    exits = flows.means[[measures.PREPAID, measures.DEFAULTED]].cumsum(axis=1)
    # Four standard errors of a share are at most 0.0045.
    np.testing.assert_allclose([*flows.by_state, *exits], shares, atol=0.0045)
    np.testing.assert_allclose(flows.means[measures.BALANCE], balance, atol=0.45)
    assert flows.totals[measures.LOSS] == pytest.approx(loss.sum(), rel=0.02)
    np.testing.assert_allclose(flows.by_state.sum(axis=0) + exits.sum(axis=0), 1, rtol=1e-12)


def test_a_back_tests_recursion_is_the_product_of_the_transition_matrices():
    chain, random = chain_and_fit("logit")[0], np.random.default_rng(0)
    probabilities, opening = random.uniform(0, 0.4, (len(MOVES), 7)), random.dirichlet([1] * 4, 2)
    entering, moving = expected_moves(chain, opening, probabilities, np.array([0, 3, 7]))
    places, vector = [*STATES, *EXITS], np.append(opening[1], [0, 0])
    for row in range(3, 7):
        np.testing.assert_allclose(entering[:, row], vector[:4])
        assert moving[-1, row] == pytest.approx(vector[3] * probabilities[-1, row])
        matrix = np.zeros((6, 6))
        for (origin, destination), chance in zip(MOVES, probabilities[:, row], strict=True):
            matrix[places.index(origin), places.index(destination)] = chance
        vector = vector @ (matrix + np.diag(1 - matrix.sum(axis=1)))
