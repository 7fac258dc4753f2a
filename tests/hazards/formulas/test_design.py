"""Our columns are formulaic's own, by name and by value."""

import formulaic
import numpy as np
import pandas as pd
import pytest

from hazards.formulas.design import Design

RNG = np.random.default_rng(1)
ROWS = pd.DataFrame(
    {
        "x": RNG.normal(size=700),
        "tied": np.minimum(RNG.integers(0, 12, 700), 5) / 10,
        "g": RNG.choice(["a", "b", "c"], 700),
        "h": pd.Categorical(
            RNG.choice(["low", "high"], 700), ["low", "high", "none"], ordered=True
        ),
        "n": RNG.integers(2004, 2008, 700),
    }
)


@pytest.mark.parametrize(
    "formula",
    [
        "bs(x, df=6) + bs(tied, df=7) + bs(x, degree=1, knots=[-1, 0.5])",
        "bs(x, df=3, degree=0) + bs(x, knots=[1, -1]) + bs(x, df=4, include_intercept=True)",
        "bs(center(x), df=4):tied + scale(bs(x, df=4))",
        "cr(x, df=3, constraints='center') + poly(x, 2) + poly(tied, 2, raw=True):g",
        "g * h + x:C(n) + I(x > 0) + C(tied > 0.2)",
        "g:h + 2:x",
        "C(g, Treatment('b')):x + C(n, levels=[2007, 2006, 2005, 2004])",
        "C(g, Sum()) * x + C(h, Sum()):tied + log(tied + 1)",
    ],
)
def test_columns_equal_formulaics(formula):
    design = Design.learn(formula, ROWS)
    expected = formulaic.model_matrix(
        formula, ROWS.assign(h=ROWS["h"].cat.remove_unused_categories())
    )
    assert list(design.terms) == list(expected)[1:]
    np.testing.assert_allclose(design.matrix(ROWS), expected.iloc[:, 1:].astype(float), atol=1e-12)
    np.testing.assert_allclose(design.matrix(ROWS[5:7]), design.matrix(ROWS)[5:7], atol=1e-12)
