"""How well an ordered logit sorts outcomes, and how its terms differ between them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from hazards.compute.arrays import FloatArray, IntArray
from hazards.status.ordered_blocks import OUTCOMES, Block, Census
from hazards.status.ordered_likelihood import probabilities

SAMPLES = ("in sample", "out of sample")
RULES = ("most likely", "most raised")
_SIGNIFICANT = 0.10


def count_predictions(theta: FloatArray, shares: FloatArray, block: Block) -> IntArray:
    """Transitions by sample, rule, actual outcome and predicted outcome."""
    counts = []
    for x, outcome in ((block.x, block.outcome), (block.held_x, block.held_outcome)):
        chances = probabilities(theta, x)
        for better, same, worse in (chances, chances / shares[:, None]):
            predicted = np.where(worse > np.maximum(better, same), 2, same >= better)
            counts.append(np.bincount(3 * outcome + predicted, minlength=9))
    return np.reshape(counts, (2, 2, 3, 3))


def classification_table(counts: IntArray) -> pd.DataFrame:
    rows = []
    for sample, by_rule in zip(SAMPLES, counts, strict=True):
        for rule, table in zip(RULES, by_rule, strict=True):
            if total := table.sum():
                overall = np.trace(table) / total, table[1].sum() / total
                for k, row in enumerate(table):
                    correct = row[k] / row.sum() if row.any() else np.nan
                    rows.append((sample, rule, OUTCOMES[k], *row, correct, *overall))
    rates = ["correct", "hit_rate", "always_unchanged"]
    return pd.DataFrame(rows, columns=["sample", "rule", "actual", *OUTCOMES, *rates])


def means_by_outcome(terms: Sequence[str], censuses: Sequence[Census]) -> pd.DataFrame:
    """Each term's means, and Welch's t-test of each pair of outcomes."""
    rows = np.sum([census.rows for census in censuses], axis=0)[:, None]
    means = np.sum([census.sums for census in censuses], axis=0) / rows
    squares = np.sum([census.squares for census in censuses], axis=0) / rows
    variances = np.maximum(squares - means**2, 0) / (rows - 1)
    table = pd.DataFrame({"term": terms, **dict(zip(OUTCOMES, means, strict=True))})
    for a, b in ((2, 0), (2, 1), (0, 1)):
        both = variances[a] + variances[b]
        both[both == 0] = np.nan
        freedom = both**2 / (variances[a] ** 2 / (rows[a] - 1) + variances[b] ** 2 / (rows[b] - 1))
        ratio, pair = (means[a] - means[b]) / np.sqrt(both), f"{OUTCOMES[a]}_{OUTCOMES[b]}"
        table[f"t_{pair}"], table[f"p_{pair}"] = ratio, 2 * special.stdtr(freedom, -np.abs(ratio))
    return table


def sign_agreement(tidy: pd.DataFrame, expected: Mapping[str, str]) -> pd.DataFrame:
    """An estimate agrees unless it has the opposite sign and is significant at 10%."""
    table = tidy.loc[tidy["term"].isin(list(expected)), ["term", "estimate", "p_value"]]
    table = table.assign(
        expected=["positive" if expected[t] == "+" else "negative" for t in table["term"]]
    )
    same = (table["estimate"] > 0) == (table["expected"] == "positive")
    return table.assign(same_sign=same, agrees=same | (table["p_value"] >= _SIGNIFICANT))
