"""Each mistake exits with status 2, names its cause and remedy, and harms no earlier output."""

import pandas as pd
import pytest


def set_value(column, value):
    return lambda frame: frame.assign(**{column: frame[column].mask(frame.index == 4000, value)})


def files(name, change):
    return lambda study: study.change(name, change)


def edit(old, new):
    return lambda study: study.edit(old, new)


MISTAKES = [
    (files("loans.csv", lambda f: f.drop(columns="note_rate")), ["note_rate", "columns"]),
    (files("loans.csv", set_value("status", "sold")), ["line 4002", "sold", "prepaid"]),
    (files("loans.csv", set_value("end_date", "1970-01-01")), ["line 4002", "before", "drop"]),
    (
        files("loans.csv", lambda f: set_value("loan_id", f["loan_id"][0])(f)),
        ["line 4002: duplicate loan_id", "line 2 ", "an id of its own"],
    ),
    (
        files("rates.csv", lambda f: f[f["date"] < "1990"]),
        ["market.rate does not cover", "1989Q4", "censor_at"],
    ),
    (
        files("house_prices.csv", lambda f: f[f["date"] > "1979"]),
        ["market.house_prices does not cover", "vintage >= 1979"],
    ),
    (
        files("unemploy.csv", lambda f: f.assign(area=f["area"] + "x")),
        ["market.series.unemploy does not cover", "unemploy.by"],
    ),
    (edit('by = "metro"', 'by = "mtero"'), ["mtero", "Did you mean metro"]),
    (edit("size = 1000", "szie = 1000"), ["unknown key sample.szie", "Did you mean size"]),
    (edit("prepay =", "prepy ="), ["unknown key models.first.prepy", "Did you mean prepay"]),
    (edit("size = 1000", 'size = "some"'), ["sample.size is 'some'", "'all'"]),
    (edit('"spe"', '"sep"'), ["models.first.estimator", "spe"]),
    (edit("seed = 1", "seed = one"), ["not valid TOML", "line 2"]),
    (edit("loans.csv", "lost.csv"), ["lost.csv", "loans.path"]),
    (edit("poption +", "popton +"), ["models.first", "popton", "Did you mean poption"]),
    (edit("poption +", "income_group +"), ["no income_group", "median_income"]),
    (
        edit("pneq + ltv", "eqr + cltv"),
        ["cltv in the default formula is collinear with eqr", "Remove"],
    ),
    (edit('["region",', '["amount", "income",'), ["no usable rows", "cells.by"]),
    (edit("partition_size", 'where = "ltv > 80"\npartition_size'), ["no loan is left", "where"]),
    (edit("partition_size", 'where = "open(ltv)"\npartition_size'), ["open() is not offered"]),
]


def test_mistakes(study, study_files):
    study.run()
    reports = study.report_bytes()
    for make_mistake, words in MISTAKES:
        make_mistake(study)
        outcome = study.attempt()
        assert outcome.status == 2, words
        assert outcome.err.count("Error:") == 1
        assert all(word in outcome.err for word in words), (words, outcome.err)
        assert study.report_bytes() == reports
        assert (
            pd.read_parquet(study.data / "panel", columns=["loan_id"])["loan_id"].nunique() == 6000
        )
        for name, text in study_files.items():
            (study.folder / name).write_text(text)
    study.run()
    assert study.report_bytes() == reports


def test_the_ledger_accounts_for_every_loan(study):
    def spoil(frame):
        frame.loc[:2, "ltv"] = None
        frame.loc[3:6, "metro"] = "Nowhere"
        frame.loc[7, "status"] = "sold"
        frame.loc[8:2000, "income"] = None
        return frame.assign(age="40")

    study.change("loans.csv", spoil)
    study.edit("partition_size", 'invalid = "drop"\npartition_size')
    study.edit("pneq + ltv", "pneq + payment_to_income")
    outcome = study.run()
    assert "Nowhere (4)" in outcome.err
    assert "called loan_age" in outcome.err
    ledger = study.report("ledger.csv")
    assert ledger.groupby("stage")["loans"].sum()[["loans", "panel"]].tolist() == [4, 4]
    assert ledger["reason"].iloc[-1] == "model first: lacks payment_to_income"
    used = study.report("statistics.csv").set_index("statistic")["value"]["loans"]
    # A model that lacks rows has cells and a sample of its own, in place of the sample stage's.
    assert used + ledger.query("stage != 'sample'")["loans"].sum() == 6000


def test_where_and_censor_at(study, panel):
    study.edit("partition_size", 'where = "ltv > 0.8 and vintage < 1982"\npartition_size')
    study.edit("partition_size", 'censor_at = "1981Q2"\npartition_size')
    study.run("panel")
    expected = panel[(panel["ltv"] > 0.8) & (panel["quarter"].astype(str) <= "1981Q2")]
    found = pd.read_parquet(study.data / "panel")
    for column in ("age", "event", "poption"):
        assert found[column].sum() == pytest.approx(expected[column].sum())


def test_an_unstated_lattice_is_estimated_or_explained(study):
    study.edit("[lattice]\nmean = 0.10\nreversion = 0.08\nvolatility = 0.04", "")
    study.edit("poption +", "latpoption +")
    study.run()
    assert "latpoption" in study.report("estimates.csv")["term"].tolist()
    study.change("rates.csv", lambda frame: frame.assign(value="0.1"))
    assert "State mean, reversion and volatility in [lattice]" in study.attempt().err


def test_a_filter_cannot_multiply_text(study):
    study.edit("[loans]", "[loans]\nwhere = \"metro * 10**9 == 'a'\"")
    assert "computes with metro, which is text" in study.attempt("loans").err
