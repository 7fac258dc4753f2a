"""The public readers give a study's numbers on the same files."""

from pathlib import Path

import pandas as pd
import pytest

import hazards
from hazards.errors import DataWarning
from hazards.scenarios.supervisory import supervisory_from_frames
from hazards.status.frames import standing_of
from tests.hazards.io.agency.made_up import CURED, FORBORNE, FREDDIE, OPEN, write

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

LOANS = """loan_id,origination_date,end_date,note_rate,ltv,term_months,status
a,2010-01,2010-08,6,80,360,prepaid
b,2010-01,2010-12,5,90,360,censored
c,2010-01,2010-12,5,60,360,censored
"""


def same(ours, theirs, by=()):
    """Equal frames, whether text is held as categories or not, in the order of `by`."""
    plain = [
        frame.astype(dict.fromkeys(frame.select_dtypes("category"), object))
        .sort_values(list(by))
        .reset_index(drop=True)
        for frame in (ours, theirs)
    ]
    pd.testing.assert_frame_equal(*plain, check_dtype=False, check_like=True, rtol=1e-9)


def run(command, stage, text):
    Path("s.toml").write_text(text)
    outcome = command(stage, "s.toml", "--out", ".")
    assert outcome.status == 0, outcome.err
    return hazards.open_study("data/s")


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_panel_with_lags_a_fallback_a_short_rate_and_a_selection(untidy):
    untidy.change("rates.csv", lambda f: f.assign(short=f["value"].astype(float) - 0.005))
    untidy.change("unemploy.csv", lambda f: f[f.index % 7 != 3])
    untidy.change(
        "loans.csv", lambda f: f.assign(term_months=f.term_months.mask(f.index < 200, "180"))
    )
    untidy.edit('by = "region"', 'by = "region"\nlags = [1]\ncolumns.value = "value"')
    untidy.edit('by = "district"', 'by = "district"\nlag = 1\nmax_gap = 2')
    untidy.edit("partition_size = 700", 'censor_at = "1991Q2"\nwhere = "ltv > 0.6"')
    untidy.add('[market.rate.fifteen_year]\ncolumns.value = "short"')
    untidy.run("panel")
    study = hazards.open_study(untidy.data)

    loans = hazards.read_loans(Path("loans.csv"), censor_at="1991Q2", where="ltv > 0.6")
    same(loans, study.loans)
    assert len(loans) + sum(loans.attrs["left_out"].values()) == len(pd.read_csv("loans.csv"))
    short = {"columns": {"value": "short"}}
    panel = hazards.build_panel(
        loans,
        rate=hazards.read_rate(
            "rates.csv", by="region", lags=[1], columns={"value": "value"}, fifteen_year=short
        ),
        house_prices=hazards.read_house_prices(
            "house_*.csv", by="metro", fallback={"path": "national_prices.csv"}
        ),
        variance=(0.005, 0.0018, 0),
        series={"unemploy": hazards.read_series("unemploy.csv", by="district", lag=1, max_gap=2)},
        lattice=hazards.TianLattice(mean=0.10, reversion=0.08, volatility=0.04),
        groups={"ltv_group": {"of": "ltv", "breaks": [0.8, 0.9]}},
    )
    same(panel, study.panel)


def test_a_stated_variance_replaces_that_of_the_sales(command):
    book = hazards.simulate(100, seed=3)
    metro = book.loans["metro"].mode()[0]
    book.sales[book.sales["area"] == metro].to_csv("sales.csv", index=False)
    book.loans.to_csv("loans.csv", index=False)
    book.rates.to_csv("rates.csv", index=False)
    study = run(
        command,
        "panel",
        '[loans]\npath = "loans.csv"\n[market.rate]\npath = "rates.csv"\nby = "region"\n'
        '[market.house_prices]\nsales = "sales.csv"\nby = "metro"\nvariance = { B = 0.004 }',
    )
    index = hazards.read_house_prices(sales="sales.csv", by="metro")
    given = {"rate": hazards.read_rate("rates.csv", by="region"), "house_prices": index}
    loans = hazards.read_loans("loans.csv")
    same(hazards.build_panel(loans, variance=(0, 0.004, 0), **given), study.panel)
    assert (hazards.build_panel(loans, **given)["pneq"] - study.panel["pneq"]).abs().max() > 0.01


@pytest.mark.parametrize("layout", [FREDDIE, "fannie-110"])
def test_downloads_with_their_histories(command, tmp_path, layout):
    agency, products = layout.partition("-")[0], ["FRM"] * 4 + ["ARM"]
    lives = [OPEN, CURED, FORBORNE, OPEN, OPEN]
    write(tmp_path, lives, layout, ltv=[0.8, 0.9, 6.5, 0.5, 0.8], product=products)
    keys = {"format": agency, "where": "ltv > 0.6", "censor_at": "2010Q3", "default": "90_days"}
    text = "".join(f'{key} = "{value}"\n' for key, value in keys.items())
    study = run(command, "transitions", f'[loans]\npath = "in"\n{text}')

    with pytest.warns(DataWarning, match=r"Loans left out: adjustable-rate loan \(1\)\.$"):
        loans = hazards.read_loans("in", **keys)
    same(loans, study.loans)
    assert loans.attrs["left_out"] == {"excluded by loans.where": 1, "adjustable-rate loan": 1}
    every, history = (
        hazards.read_loans("in", products="all", **keys),
        hazards.read_history("in", format=agency),
    )
    same(hazards.build_transitions(every, history), study.transitions, ["loan_id", "month"])
    assert history["delinquency"].max() == "foreclosure"
    standing, _ = standing_of(history, loans)
    assert standing["_is_open"].tolist() == [1, 0, 1, 1, 1]  # only the cured loan is paid off
    with pytest.raises(hazards.InputError, match="fixed-rate loans"):
        hazards.build_panel(every, rate=None, house_prices=None)


def test_a_history_with_faults_and_with_loans_that_are_left_out(command):
    Path("loans.csv").write_text(LOANS)
    rows = [f"{loan},2010-{m:02d},{m % 3}" for loan in "abc" for m in range(1, 13)]
    rows += ["b,2010-05,1", "b,soon,0"]
    Path("h.csv").write_text("\n".join(["loan_id,month,delinquency", *rows, ""]))
    keys = 'path = "loans.csv"\nhistory = "h.csv"\nwhere = "ltv > 0.7"\ninvalid = "drop"'
    study = run(command, "transitions", f"[loans]\n{keys}")
    loans, history = (
        hazards.read_loans("loans.csv", where="ltv > 0.7"),
        hazards.read_history("h.csv", invalid="drop"),
    )
    assert history.attrs["left_out"] == {"an unreadable value": 1}
    with pytest.warns(DataWarning, match="follow their loan's payoff: 4"):
        same(hazards.build_transitions(loans, history), study.transitions)
    with pytest.raises(hazards.InputError, match=r"h\.csv, line 39: month"):
        hazards.read_history("h.csv")
    history.attrs = {}
    with pytest.raises(hazards.InputError, match="b has more than one record for 2010-05"):
        hazards.build_transitions(loans, history)


def test_a_ready_panel_of_months(command, panel):
    rows = panel[["loan_id", "age", "event", "pneq", "region"]].head(20_000)
    rows.sample(frac=1, random_state=0).to_csv("rows.csv", index=False)
    study = run(command, "panel", '[panel]\npath = "rows.csv"\nperiod = "month"')
    read = hazards.read_panel("rows.csv", period="month", partition_size=100)
    same(read, study.panel)
    fit = hazards.fit_mle(read[read["age"] < 30], prepay="pneq", default="pneq")
    assert fit.period == "month"
    book = hazards.simulate(50, seed=1)
    with pytest.raises(hazards.InputError, match="a panel of months"):
        hazards.project(
            fit,
            book.loans,
            rate=hazards.MarketSeries(book.rates, by="region"),
            house_prices=hazards.MarketSeries(book.house_prices, by="metro"),
            variance=book.dispersion,
            severity=0.3,
            discount_rate=0.05,
        )


def test_a_read_history_finds_loans_whose_ids_are_numbers():
    Path("loans.csv").write_text(
        LOANS.replace("\na,", "\n1,").replace("\nb,", "\n2,").replace("\nc,", "\n3,")
    )
    Path("h.csv").write_text("loan_id,month,delinquency\n2,2010-02,0\n2,2010-03,1\n")
    loans = hazards.read_loans("loans.csv").astype({"loan_id": int})
    moves = hazards.build_transitions(loans, hazards.read_history("h.csv"))
    assert moves[["loan_id", "ltv"]].to_numpy().tolist() == [[2, 0.9]]


def test_scenarios():
    Path("own.csv").write_text("Quarter;Market rate;house_price_growth;UR\n1;6,5%;-0,1;8\n")
    expected = {"quarter": 1, "market_rate": 0.065, "house_price_growth": -0.1, "UR": 8}
    assert hazards.read_scenarios("own.csv").to_dict("records") == [expected]

    head = "Scenario Name,Date,Mortgage rate,House Price Index (Level),Unemployment rate\n"
    Path("fed_past.csv").write_text(f"{head}Actual,2023 Q3,7,300,4\nActual,2023 Q4,7.3,310,3.7\n")
    Path("fed_bad.csv").write_text(f"{head}Bad,2024 Q1,4,260,5.6\n")
    fed = hazards.read_scenarios("fed_*.csv", history="fed_past.csv", reversion={"half_life": 2})
    tables = supervisory_from_frames(fed)
    assert tables.scenarios["Bad"].loc[4 * 2024].tolist() == [4, 260, 5.6]
    assert (list(tables.scenarios), len(tables.history)) == (["Bad"], 2)
    assert tables.reversion.half_life == 2


def test_a_series_keeps_the_frequency_of_its_file():
    Path("s.csv").write_text("date,value\n2010,4\n")
    assert hazards.read_series("s.csv").frequency == "annual"


@pytest.mark.parametrize(
    ("read", "path", "keys", "message"),
    [
        ("loans", "loans.csv", {"wher": "x"}, "unknown key wher. Did you mean where"),
        ("loans", "loans.csv", {"default": "exit"}, "default is a key for format"),
        ("loans", "loans.csv", {"history": "h.csv"}, "read_history"),
        ("loans", "loan.csv", {}, r"Did you mean loans\.csv\? Correct loans\.path\.$"),
        ("loans", "*.csv", {}, "duplicate loan_id a"),
        ("loans", ["loans.csv"], {}, "path is a list"),
        ("rate", "loans.csv", {"lag": -1}, "lag is -1"),
        ("house_prices", None, {}, "give either path"),
        ("house_prices", "loans.csv", {"variance": (0, 1)}, "three numbers"),
        ("scenarios", "loans.csv", {"unemployment": "u"}, "give their history"),
    ],
)
def test_mistakes_are_refused(read, path, keys, message):
    for name in ("loans.csv", "more.csv"):
        Path(name).write_text(LOANS)
    with pytest.raises(hazards.InputError, match=message):
        getattr(hazards, f"read_{read}")(path, **keys)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"end_date": "2009-01"}, "end_date 2009-01 is before origination_date 2010-01"),
        ({"end_date": "2080-01"}, "end_date 2080-01 is more than 60 years after"),
        ({"term_months": 700}, "term_months 700 is not a term of 1 to 600 months"),
        ({"note_rate": 0}, "note_rate 0 is not above 0"),
        ({"ltv": None, "amount": -999, "purchase_price": -999}, "-999.? is not above 0"),
        ({"term_months": None, "amount": 9000, "payment": 1}, "payment 1 does not repay"),
        ({"ltv": None, "amount": 0, "purchase_price": None}, r"no ltv \(1\)"),
    ],
)
def test_a_file_and_a_frame_meet_the_same_checks(change, cause):
    loan = {"loan_id": "a", "origination_date": "2010-01", "end_date": "2011-01", "ltv": 0.8}
    loan |= {"note_rate": 0.05, "term_months": 360, "status": "prepaid"}
    frame = pd.DataFrame([loan | change])
    frame.to_csv("loans.csv", index=False)
    with pytest.raises(hazards.InputError, match=cause):
        hazards.read_loans("loans.csv")
    with pytest.raises(hazards.InputError, match=cause):
        hazards.build_panel(frame, rate=None, house_prices=None)
