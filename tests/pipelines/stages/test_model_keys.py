"""`where`, `absorb` and one cause alone, through the commands, on the untidy book."""

import numpy as np
import pandas as pd
import pytest

WEIGHTS = 'weights = "w"'
ALONE = """
[models.alone]
estimator = "mle"
default = "pneq"
absorb = "purpose"
baseline = "log(age)"
where = "ltv > 0.7"
"""


def test_a_models_where_equals_that_of_the_loans(untidy):
    condition = 'where = "ltv > 0.6 and vintage >= 1977"'
    untidy.edit(WEIGHTS, f'{WEIGHTS}\nabsorb = "region"')
    other = untidy.copy("chosen")
    other.edit("[loans]", f"[loans]\n{condition}")
    for stage in ("project", "backtest", "validate"):
        other.run(stage, "--threads", 1)
    untidy.edit(WEIGHTS, f"{WEIGHTS}\n{condition}")
    untidy.add(ALONE)
    outcome = untidy.run("run", "--threads", 1)
    for name in ("projection.csv", "backtest_b.csv", "validation.csv"):
        expected = other.report(name)
        pd.testing.assert_frame_equal(untidy.report(name)[: len(expected)], expected, rtol=1e-6)
    assert "excluded by where" not in outcome.out + outcome.err
    ledger = untidy.report("ledger.csv").to_csv()
    for user in ("model m", "projection book", "back-test b"):
        assert f"{user}: excluded by where" in ledger
    assert untidy.report("validation.csv").query("model == 'alone'")["cause"].tolist() == [
        "default"
    ]

    loans, new = pd.read_csv(untidy.folder / "loans.csv")[:60], untidy.folder / "new.csv"
    loans.assign(purpose="other").to_csv(new, index=False)
    outcome = untidy.command("predict", untidy.file, "alone", new, "--out", untidy.folder)
    predicted = untidy.report("predictions_alone.csv")
    assert list(predicted) == ["loan_id", "quarter", "age", "default"]
    inside = predicted["loan_id"].isin(loans["loan_id"][loans["ltv"] > 0.7])
    assert np.array_equal(predicted["default"].notna(), inside) and not inside.all()
    said = " ".join((outcome.out + outcome.err).split())
    assert f"{predicted['loan_id'][inside].nunique()} new loans have a purpose that" in said
    assert "fails the model's where" in said


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (WEIGHTS, 'absorb = "regoin"', "absorb names regoin, which is no column"),
        (WEIGHTS, 'where = "lvt > 0.8"', "where names lvt, which is no column"),
        (WEIGHTS, 'baseline = "log(ltv)"', "a formula in age alone"),
        (WEIGHTS, 'where = "unemploy > 5"', "where names unemploy, which changes"),
        (WEIGHTS, 'absorb = "unemploy"', "absorbs unemploy, which takes new values"),
        ('default = "pneq + ltv + fico"', "", "no default equation"),
        (
            '"mle"',
            '"cox"\nbaseline = "age"',
            'no key baseline. Remove it, or use estimator = "mle"',
        ),
    ],
)
def test_check_refuses(untidy, old, new, message):
    untidy.edit(old, new)
    outcome = untidy.command("check", untidy.file)
    assert outcome.status == 2 and message in " ".join(outcome.err.split())


def test_the_back_test_stage_refuses_one_cause(untidy):
    untidy.edit('default = "pneq + ltv + fico"', "")
    outcome = untidy.attempt("backtest", "--threads", 1)
    assert outcome.status == 2 and "no default equation" in outcome.err
