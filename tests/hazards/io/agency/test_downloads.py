"""Simulated loans in the agencies' layouts, through the loans stage."""

import io
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest

from benchmarks.agency_writer import LAYOUTS, agency_ids, monthly_records, write_agency
from hazards.io.agency import archives
from hazards.io.agency.recognising import (
    describe_agency,
    sniff_agency,
)
from hazards.io.agency.scanning import Scan
from hazards.io.options import Loans
from tests.hazards.io.agency.made_up import (
    CURED,
    FORBORNE,
    FREDDIE,
    OPEN,
    ends,
    rewrite,
    stored,
    write,
)

LIFE = ["origination_date", "end_date", "status", "note_rate", "ltv", "term_months", "amount"]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_returns_the_loans(tmp_path, stage, simulation, layout, monkeypatch):
    monkeypatch.setattr(archives, "BLOCK_BYTES", 20_000)
    loans = simulation.loans[:200].sort_values("origination_date", ignore_index=True)
    loans["amount"] += 50_000  # so that a sale has proceeds
    loans["loan_id"] = agency_ids(200, layout, dates=loans["origination_date"])
    records = monthly_records(loans)
    write_agency(tmp_path / "in", layout, loans, records)
    outcome = stage("partition_size = 70", layout)
    assert outcome.status == 0 and "agreement" not in outcome.err
    read = stored(tmp_path).astype(dict.fromkeys(LIFE[:2], "datetime64[ns]"))
    pd.testing.assert_frame_equal(read[LIFE], loans[LIFE], check_dtype=False)
    assert list(read["loan_id"]) == list(loans["loan_id"])
    terms = read[["msa", "zip3", "dti", "fico", "purpose"]].drop_duplicates()
    assert terms.to_numpy().tolist() == [["17140", "045", 0.36, 720, "no_cash_out"]]
    history = stored(tmp_path, "_history")
    assert len(history) == len(records)
    assert history["prepaid"].sum() == (loans["status"] == "prepaid").sum()


def test_estimates_equal_the_tables(study, simulation):
    areas = {name: str(10_000 + n) for n, name in enumerate(simulation.loans["metro"].unique())}
    ids = agency_ids(6000, FREDDIE, dates=simulation.loans["origination_date"])
    loans = simulation.loans.assign(loan_id=ids)
    loans["msa"] = loans["metro"].map(areas)
    loans[["loan_id", *LIFE, "msa"]].to_csv(study.folder / "loans.csv", index=False)
    write_agency(study.folder / "in", FREDDIE, loans, monthly_records(loans))
    study.change("house_prices.csv", lambda f: f.assign(area=f["area"].map(areas)))
    study.change("rates.csv", lambda f: f[f["area"] == "Region A"].drop(columns="area"))
    study.file.write_text(
        '[loans]\npath = "loans.csv"\n[market.rate]\npath = "rates.csv"\n[market.house_prices]\n'
        'path = "house_prices.csv"\nby = "msa"\nvariance = { B = 0.002 }\n'
        '[models.m]\nestimator = "mle"\nprepay = "poption"\ndefault = "pneq"\n'
    )
    study.run()
    expected = study.report("estimates.csv")
    study.edit('"loans.csv"', '"in"\nformat = "freddie"')
    study.run()
    pd.testing.assert_frame_equal(study.report("estimates.csv"), expected, rtol=1e-8)
    panel = pd.read_parquet(next((study.data / "panel").glob("*.parquet")))
    assert "fico" in panel and not {"loss", "balance_at_default"} & set(panel)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("", ["defaulted 7", "defaulted 7"]),
        ('default = "90_days"', ["defaulted 4", "defaulted 4"]),
        ('default = "exit"', ["prepaid 9", "defaulted 10"]),
        ('forbearance = "ignored"', ["defaulted 7", "defaulted 8"]),
        ('forbearance = "censored"', ["defaulted 7", "censored 3"]),
    ],
)
def test_definitions_of_default(tmp_path, stage, keys, expected):
    write(tmp_path, [CURED, FORBORNE, OPEN])
    assert ("in forbearance" in "".join(vars(stage(keys))[s] for s in ("out", "err"))) == (
        keys in ("", 'default = "90_days"')
    )
    assert ends(tmp_path) == [*expected, "censored 12"]
    assert list(stored(tmp_path, "_history")["delinquency"][16:19]) == [7, 1000, 1000]


@pytest.mark.parametrize(("layout", "sale"), [(FREDDIE, "defaulted"), ("freddie-2019", "censored")])
def test_exits_maturity_and_the_last_quarter(tmp_path, stage, layout, sale):
    lives = [("0 0 0 0", code) for code in (2, 3, 6, 16, 96, 15, 1)]
    lives += [("0 " * 10, 1), ("0 " * 11, 0), (". " * 9 + "0 0", 0)]
    write(tmp_path, lives, layout, term_months=[360] * 6 + [2] + [360] * 3)
    assert "9 of 10 loans" in stage().out
    statuses = ["defaulted"] * 2 + ["censored"] * 3 + [sale, "censored"]
    assert ends(tmp_path) == [f"{status} 4" for status in statuses] + ["censored 9"] * 2


def test_entry_sentinels_and_other_products(tmp_path, stage):
    lives = [(". " + "0 " * 11, 0), (". . . . " + "0 " * 8, 0), OPEN, OPEN, OPEN]
    terms = {"ltv": [0.8] * 4 + [9.99], "fico": 9999, "interest_only": list("NNNYN")}
    write(tmp_path, lives, product=["FRM", "FRM", "ARM", "FRM", "FRM"], **terms)
    assert "2 of 5 loans" in stage().out
    assert list(map(str, stored(tmp_path)["first_observed"])) == ["None", "2010-05-01"]
    assert stored(tmp_path)["fico"].isna().all()
    products = stored(tmp_path, "_other_products")["product"]
    assert list(products) == ["adjustable_rate", "interest_only"]
    assert stored(tmp_path, "_history")["loan_id"].nunique() == 4


@pytest.mark.parametrize("layout", [FREDDIE, "freddie-2026", "fannie-legacy", "fannie-110"])
def test_losses_are_positive(tmp_path, stage, layout):
    write(tmp_path, [("0 1 2 3 4 5 6 7 8", 9), OPEN], layout)
    stage(layout=layout)
    interest = 99_992 * (0.06 - 0.0035) * layout.startswith("fannie")  # twelve months unpaid
    found = stored(tmp_path)[["loss", "balance_at_default"]]
    np.testing.assert_allclose(found, [[30_000 + interest, 99_994], [np.nan] * 2], atol=0.01)


@pytest.mark.parametrize(
    ("which", "change", "message"),
    [
        (1, lambda rows: [*rows[:-1], rows[-1][:30]], "line 57: 5 fields"),
        (1, lambda rows: rows[:-2], "cut short: its last loan stops in 2010-10"),
        (1, lambda rows: rows[:21], "no records of the last 3 loans"),
        (0, lambda rows: rows[:-1], "line 46: loan F10Q19000005 is not in"),
        (0, lambda rows: rows + rows[:1], "line 6: duplicate loan_id"),
        (1, lambda rows: rows[1:] + rows[:1], "other loans between"),
        (1, lambda rows: rows[:1] + rows, "line 2: loan F10Q19000001 has two records"),
        (1, lambda rows: rows[:1] * 1201 + rows, "more than 1,200"),
        (1, lambda rows: [r.replace(b"|01|", b"|42|") for r in rows], "unknown code"),
        (1, lambda rows: [r.replace(b"|201012|", b"|209012|") for r in rows], "720 months"),
        (1, lambda rows: [r.rsplit(b"|", 11)[0] + b"\n" for r in rows], "21 fields is an unknown"),
        (1, lambda rows: [*rows, b"x" * 5000], "line 58: the line is longer"),
        (0, lambda rows: [b"loan_id,ltv\n1,80\n"], "origination file is not in"),
    ],
)
def test_damage_is_refused(tmp_path, stage, which, change, message):
    rewrite(write(tmp_path, [CURED, *[OPEN] * 4])[which], change)
    outcome = stage()
    assert outcome.status == 2 and message in outcome.err


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows[::-1],
        lambda rows: [b"\xef\xbb\xbfid|month\n\n", *(r[:-1] + b"|\r\n\r\n" for r in rows)],
        lambda rows: [b"".join(rows).decode().encode("utf-16")],
    ],
)
def test_order_and_saved_forms_change_nothing(tmp_path, stage, change):
    rewrite(write(tmp_path, [CURED, OPEN, ("0 0 0", 1)])[1], change)
    assert stage().status == 0
    assert ends(tmp_path) == ["defaulted 7", "censored 12", "prepaid 3"]


def test_nested_archives_and_their_limits(tmp_path, stage):
    inner = io.BytesIO()
    with zipfile.ZipFile(inner, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in write(tmp_path, [CURED, OPEN]):
            archive.write(file, file.name)
            file.unlink()
    outer = tmp_path / "in" / "year.zip"
    with zipfile.ZipFile(outer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("quarter.zip", inner.getvalue())
    assert "2 of 2 loans" in stage().out and sniff_agency(outer) == "freddie"
    assert "origination file of 32" in describe_agency(Loans(path=outer, format="freddie"))[0]
    outer.write_bytes(outer.read_bytes()[:-40])
    assert "cut short" in stage().err
    with zipfile.ZipFile(outer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("zeros.txt", bytes(2**24 + 1))
    assert "250 times" in stage().err


def test_the_wrong_format_is_named(tmp_path, stage):
    write(tmp_path, [OPEN])
    assert 'format = "freddie"' in stage(layout="table").err
    assert 'format = "freddie"' in stage(layout="fannie").err
    shutil.rmtree(tmp_path / "in")
    (tmp_path / "in").write_text("loan_id,ltv\n1,80\n")
    assert 'format = "table"' in stage().err


def test_a_new_file_or_selection_rereads_no_other(tmp_path, stage, monkeypatch):
    write(tmp_path, [CURED, OPEN])
    stage()
    write(tmp_path, [OPEN], start=2, period="1976Q2")
    read, scan = [], Scan.partitions
    monkeypatch.setattr(Scan, "partitions", lambda s, to: read.append(s) or scan(s, to))
    assert "2 of 3 loans" in stage("where = \"status == 'censored'\"").out
    assert len(read) == 1 and len(stored(tmp_path, "_history")) == 24


def test_an_extract_of_a_round_number_of_lines_is_read_with_a_warning(tmp_path, stage):
    rewrite(write(tmp_path, [OPEN] * 100)[1], lambda rows: rows[:1000])
    outcome = stage()
    assert outcome.status == 0 and "taken for an extract" in outcome.err
