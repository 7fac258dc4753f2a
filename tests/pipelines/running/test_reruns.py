import json

import pandas as pd
import pytest

import hazards

ALL = ["loans", "market", "index", "panel", "cells", "sample", "estimate"]
SECOND = '[models.second]\nestimator = "spe"\nprepay = "latpoption"\ndefault = "eqr"'


def test_the_stages_give_what_the_library_gives(study, panel):
    assert study.run("run").rebuilt == [*ALL, "tables", "report"]
    fit = hazards.fit_spe(
        panel,
        prepay="poption + pneq + unemploy",
        default="pneq + ltv",
        cells=["region", "ltv_group"],
        size=1000,
        seed=1,
    )
    pd.testing.assert_frame_equal(
        study.report("estimates.csv"), fit.tidy("first"), rtol=1e-8, check_dtype=False
    )
    assert len(pd.read_parquet(study.data / "panel")) == len(panel)
    assert study.report("ledger.csv")["loans"].sum() == 6000 - 1000
    assert {
        "tables/estimates.tex",
        "tables/appendix_a6.md",
        "figures/default_rates_by_ltv.png",
    } < set(study.report_bytes())
    manifest = json.loads((study.data / "loans" / "_manifest.json").read_text())
    assert (manifest["format_version"], manifest["seed"]) == (1, 1)
    assert manifest["versions"]["pandas"] == pd.__version__
    assert list(manifest["inputs"]) == ["loans.path: loans.csv"]

    study.edit('estimator = "spe"', 'estimator = "spe"\nlabel = "Base"')
    assert study.run("run").rebuilt == ["tables", "report"]
    assert "Base" in (study.reports / "tables" / "estimates.txt").read_text()


def test_only_what_changed_is_redone(study):
    study.run()
    assert study.run().rebuilt == []
    study.edit("pneq + ltv", "pneq")
    assert study.run().rebuilt == ["estimate"]

    saved = (study.data / "estimate" / "first.json").stat().st_mtime_ns
    study.add(SECOND)
    assert study.run().rebuilt == ["estimate"]
    assert (study.data / "estimate" / "first.json").stat().st_mtime_ns == saved

    study.edit("seed = 1", "seed = 2")
    assert study.run().rebuilt == ["sample", "estimate"]
    study.change("unemploy.csv", lambda frame: frame.assign(value=frame["value"] + "1"))
    assert study.run().rebuilt == ["market", "panel", "cells", "sample", "estimate"]


def test_order_and_partitions_change_no_table(study):
    study.run("run")
    first = study.report_bytes()
    study.change("loans.csv", lambda frame: frame.sample(frac=1, random_state=1))
    study.edit("partition_size = 2500", "partition_size = 700")
    assert "sample" in study.run("run", "--threads", 1).rebuilt
    hashed = {"report.html": b""}  # it holds the inputs' hashes
    assert study.report_bytes() | hashed == first | hashed


def test_a_stage_needs_only_its_own_sections(study):
    text = study.file.read_text()
    study.file.write_text(text[text.index("[market.house_prices]") : text.index("[market.series")])
    assert study.run("index").rebuilt == ["index"]
    assert list(study.report("house_price_index.csv"))[:4] == [
        "area",
        "quarter",
        "index",
        "std_error",
    ]
    assert "needs a [loans] section" in study.attempt("panel").err


def test_reports_that_no_longer_follow_are_removed(study):
    study.run()
    (study.reports / "mine.txt").write_text("notes")
    study.edit("[0.8, 0.9]", "[0.85]")
    study.run("panel")
    assert set(study.report_bytes()) == {"house_price_index.csv", "ledger.csv", "mine.txt"}


@pytest.mark.parametrize("name", ["panel/*-00001.parquet", "cells/_manifest.json"])
def test_a_damaged_file_is_named_and_made_again(study, name):
    study.run()
    before = study.report_bytes()
    (path,) = study.data.glob(name)
    content = path.read_bytes()
    path.write_bytes(content[:100] + bytes(20) + content[120:])
    assert f"{path} is damaged" in study.run().err
    assert study.report_bytes() == before


def test_other_peoples_files_are_never_deleted(study):
    (study.data / "loans").mkdir(parents=True)
    (study.data / "loans" / "mine.csv").write_text("x")
    assert "holds other files" in study.attempt("loans").err
    (study.data / "loans" / "mine.csv").unlink()
    study.run("loans")
    (study.data / "loans" / "mine.csv").write_text("x")
    study.edit("2500", "9000")
    study.run("loans")
    assert (study.data / "loans" / "mine.csv").read_text() == "x"
    assert len(list((study.data / "loans").glob("*.parquet"))) == 1


def test_a_study_without_models_still_projects_the_published_one(study):
    text = study.file.read_text()
    study.file.write_text(text[: text.index("[cells]")])
    study.add(
        '[projections.p]\nmodel = "dqvo_1996_published"\ndiscount_rate = 0.1\nseverity = 0.3\n'
        'paths = 5\ncases = { unemploy = 6, divorce = 5, income_group = "INCL" }'
    )
    assert study.run("run").rebuilt == ["loans", "market", "index", "panel", "project", "report"]
    assert 0.01 < study.report("projection.csv")["default_probability"].item() < 0.2
