"""`hazards init --from` on every made-up market file, and a run of what it proposes."""

import pytest

from hazards.io.market.series import by_quarter, read_observations
from pipelines.study.whole import load_study
from tests.hazards.io.market import test_series_publishers as publishers
from tests.hazards.io.market.made_files import (
    FILES,
    LOANS,
    MONTHS,
    Made,
    fred,
    quarterly,
    text,
)

RATES = [["observation_date", "MORTGAGE30US"], *([f"{y}-{m:02}-01", 6] for _, y, m in MONTHS)]


@pytest.fixture
def propose(tmp_path, command):
    """The study for a folder of these files, once its market and index stages have run."""

    def study(files, loans=LOANS):
        (folder := tmp_path / "downloads").mkdir()
        if loans:
            (folder / "loans.csv").write_text(loans)
        for name, made in files.items():
            made.write(folder / name)
        outcome = command("init", file := tmp_path / "my.toml", "--from", folder)
        assert outcome.status == 0, outcome.err
        market = load_study(file).market
        stages = {"index": market.house_prices, "market": market.rate or market.series}
        for stage in filter(stages.get, stages):
            run = command(stage, file, "--out", tmp_path / "out")
            assert run.status == 0, run.err
        return market, outcome.out

    return study


def plain(content):
    return Made(content, "M", [""])


@pytest.mark.parametrize("name", FILES)
def test_each_file_gets_the_section_that_reads_it_rightly(propose, name):
    made = FILES[name]
    market, said = propose({name: made})
    assert "Not used" not in said
    (spec,) = [market.house_prices] if made.role == "house_prices" else market.series.values()
    assert spec.by == made.keys.get("by")
    series = by_quarter(read_observations(spec, spec.path, made.role, "x"), spec)
    found = dict(zip(series.areas, series.values[:, :16].tolist(), strict=True))
    assert found == {area: quarterly(k, made.frequency) for k, area in enumerate(made.areas)}


@pytest.mark.parametrize(
    "content",
    [
        {"README": [["Made-up notes"]], "Weekly, Ending Thursday": RATES},
        publishers.FRED,
        publishers.SURVEY,
        {"survey": publishers.SURVEY_SHEET},
    ],
    ids=range(4),
)
def test_rates(propose, content):
    assert propose({"download": plain(content)}, loans=None)[0].rate.path.name == "download"


def test_tables_with_years_across(propose):
    files = {"a": publishers.DIVORCE, "b": publishers.CURRENT + publishers.CONSTANT}
    market, _ = propose({name: plain({"table": rows}) for name, rows in files.items()}, loans=None)
    assert {n: s.by for n, s in market.series.items()} == {
        "divorce": "state",
        "median_income": "state",
    }


def test_cities_are_not_proposed_for_states(propose):
    loans = LOANS.replace("Miami", "Troy").replace("New York", "Lead")
    loans = loans.replace(",OH,", ",MI,").replace(",TX,", ",SD,")
    files = {
        f"{name}.csv": plain(text(fred(name))) for name in ("MIXRNSA", "SDXRNSA", "CSUSHPINSA")
    }
    market, said = propose(files, loans)
    assert (market.house_prices.path.name, market.house_prices.by) == ("CSUSHPINSA.csv", None)
    assert "Not used" in said and "Case-Shiller's index for Miami" in said


def test_local_indexes_come_before_the_nations(propose):
    names = ("at_nation.csv", "zillow_states.csv", "at_metro.csv")
    index = propose({name: FILES[name] for name in names})[0].house_prices
    assert (index.by, index.fallback.by) == ("msa", "state")
