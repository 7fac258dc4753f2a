"""What the agencies really write: dates, ZIPs, losses, corrections and layouts that grow."""

import errno
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from hazards.io.agency import archives, scanning
from hazards.io.agency.scanning import Scan
from pipelines.commands import check
from tests.hazards.io.agency.made_up import (
    CURED,
    FREDDIE,
    OPEN,
    edit,
    ends,
    notes,
    rewrite,
    stored,
    write,
)

NEW, LEGACY, SINGLE = "freddie-2026", "fannie-legacy", "fannie-113"
SOLD = ("0 1 2 3 4 5 6 7 8", 9)


def test_freddie_macs_date_is_held_inside_the_quarter_of_the_id(tmp_path, stage):
    seen_in_november = (". " * 10 + "0 0", 0)
    terms, _ = write(tmp_path, [OPEN] * 5 + [seen_in_november, OPEN])
    for line, month in enumerate([201002, 201003, 201004, 201005, 201006, 201012, 200906]):
        edit(terms, {2: month}, line)
    assert "1 loans have an id whose quarter cannot be theirs" in stage().err
    loans = stored(tmp_path)
    months = [f"{day:%Y-%m}" for day in loans["origination_date"]]
    assert months == ["2010-01", "2010-01", "2010-02", *["2010-03"] * 3, "2009-04"]
    assert str(loans["first_observed"][5]) == "2010-11-01"
    assert "id's quarter for 71.4% of 7 loans" in notes(tmp_path)


@pytest.mark.parametrize("prefix", [b"F09Q49", b"F109Q4"])
def test_a_december_loan_keeps_its_vintage_under_either_form_of_id(tmp_path, stage, prefix):
    files = write(tmp_path, [OPEN] * 2)
    edit(files[0], {2: 201002}, 0)
    for file in files:
        rewrite(file, lambda rows: [row.replace(b"F10Q19", prefix) for row in rows])
    assert "2 of 2 loans" in stage('where = "vintage == 2009"').out
    assert set(map(str, stored(tmp_path)["origination_date"])) == {"2009-12-01"}


@pytest.mark.parametrize("layout", [FREDDIE, NEW])
def test_zips_of_three_digits_or_five(tmp_path, stage, layout):
    written = ["OH 436", "MA 027", "MA 27", "OH 43600", "MA 2700.0", "IL 600", "PR 600", "OH 00"]
    terms, _ = write(tmp_path, [OPEN] * len(written), layout)
    for line, place in enumerate(written):
        edit(terms, dict(zip((17, 19), place.split(), strict=True)), line)
    assert stage().err == ""
    assert list(stored(tmp_path)["zip3"]) == ["436", "027", "027", "436", "027", "600", "006", None]
    assert "ZIP lies in the state for 100.0% of 7 loans" in notes(tmp_path)


@pytest.mark.parametrize("layout", [FREDDIE, NEW, LEGACY, "fannie-118"])
def test_appended_fields_are_noted_and_change_nothing(tmp_path, stage, layout):
    files = write(tmp_path, [SOLD, CURED, OPEN], layout)
    stage(layout=layout)
    expected = stored(tmp_path)
    for file in files:
        rewrite(file, lambda rows: [row[:-1] + b"|Y|17\n" for row in rows])
    assert stage(layout=layout).err == ""
    pd.testing.assert_frame_equal(stored(tmp_path), expected)
    assert notes(tmp_path).count("taken for appended fields") == len(files)


@pytest.mark.parametrize("more", [{}, {113: ""}, {113: 5}])
def test_the_exclusion_datasets_flags_are_no_scores(tmp_path, stage, more):
    (file,) = write(tmp_path, [OPEN] * 2, "fannie-108", fico=["700", ""])
    edit(file, {109: "Y", 110: "N", 111: "N", 112: "N"} | more)
    assert stage(layout=SINGLE).status == 0
    np.testing.assert_array_equal(stored(tmp_path)["fico"], [700, np.nan])


def test_a_lone_point_is_blank(tmp_path, stage):
    terms, months = write(tmp_path, [OPEN] * 3)
    edit(terms, {2: "."}, 0)
    edit(terms, {22: "."}, 1)
    edit(terms, {1: ".", 5: ".", 8: "."}, 2)
    edit(months, {9: ".", 30: "."})
    assert "1 of 3 loans" in stage().out
    assert list(stored(tmp_path, "_left_out")["reason"]) == [
        "no origination_date",
        "no term_months",
    ]
    assert stored(tmp_path)[["fico", "msa", "occupancy"]].isna().all(axis=None)


@pytest.mark.parametrize("block_bytes", [500, 2**21])
def test_terms_are_the_last_given_but_the_seller_and_area_the_first(
    tmp_path, stage, monkeypatch, block_bytes
):
    monkeypatch.setattr(archives, "HEAD_BYTES", 500)
    monkeypatch.setattr(archives, "BLOCK_BYTES", block_bytes)
    (file,) = write(tmp_path, [OPEN] * 3, SINGLE)
    edit(file, dict.fromkeys(range(4, 40), ""), 0)
    edit(file, {20: 95, 34: 30, 5: "Buyer", 32: 99999}, slice(18, 23))
    edit(file, {20: "", 24: ""}, 23)
    edit(file, {24: "", 111: 640}, slice(24, None))
    for _ in ("as written", "latest first"):
        assert "3 of 3 loans" in stage(layout=SINGLE).out
        found = stored(tmp_path)[["ltv", "mortgage_insurance", "fico", "seller", "msa"]]
        terms = [[0.8, 0, 720], [0.95, 0.3, 720], [0.8, 0, 640]]
        assert found.to_numpy().tolist() == [[*loan, "Other", "17140"] for loan in terms]
        assert "1 loans have terms that" in notes(tmp_path) and "field 111" in notes(tmp_path)
        rewrite(file, lambda rows: rows[::-1])
    edit(file, {20: "9x"}, 11)
    assert 'line 12, field 20: ltv "9x"' in stage(layout=SINGLE).err


@pytest.mark.parametrize(("layout", "rate", "sale"), [(SINGLE, 9, 51), (LEGACY, 4, 15)])
def test_fannie_maes_loss_uses_the_modified_terms(tmp_path, stage, layout, rate, sale):
    file = write(tmp_path, [SOLD] * 6 + [OPEN], layout)[-1]
    deferred, proceeds = sale + 12, sale + 8
    for loan, changes in enumerate(
        [{}, {rate: 2}, {deferred: 50_000}, {rate: 2, deferred: 50_000}]
    ):
        edit(file, changes, slice(9 * loan + 4, 9 * loan + 8))
        edit(file, {rate: ""}, 9 * loan + 8)
    edit(file, dict.fromkeys(range(proceeds, proceeds + 4), ""), 44)
    edit(file, dict.fromkeys(range(sale + 3, proceeds + 4), ""), 53)
    stage(layout=layout)
    # By hand: 30,000 and a year's interest on 99,992 or 49,992, at 5.65% or 1.65%.
    expected = [35_649.55, 31_649.87, 32_824.55, 30_824.87, 99_992 + 5000 + 5649.55, np.nan, np.nan]
    np.testing.assert_allclose(stored(tmp_path)["loss"], expected, atol=0.01)
    assert "1 disposals have costs and no" in notes(tmp_path) and "1 credit exits" in notes(
        tmp_path
    )


@pytest.mark.parametrize("layout", [FREDDIE, NEW, "freddie-2019"])
def test_freddie_macs_loss_takes_the_sign_of_its_parts(tmp_path, stage, layout):
    _, months = write(tmp_path, [SOLD] * 4 + [OPEN], layout)
    sign = 1 if layout == NEW else -1
    edit(months, {22: -sign * 30_000}, 17)
    edit(months, {22: -sign * 20_000, 15: 127_817}, 26)  # a real gain
    edit(months, {15: "U"}, 35)
    warnings = stage().err
    assert list(stored(tmp_path)["loss"][:4]) == [30_000, 30_000, -20_000, 30_000]
    assert "1 losses match their parts only" in warnings and "only 66.6% of 3 loans" in warnings


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("layout", "which", "fields", "claim"),
    [
        (FREDDIE, 0, {2: 201009}, "id's quarter"),
        (FREDDIE, 0, {19: 43600}, "in the state"),
        (FREDDIE, 1, {22: -300}, "with its parts"),
        (FREDDIE, 1, {22: 30_000, 15: ""}, "is no gain"),
        (LEGACY, 0, {7: "01/2009"}, "first payment"),
        (SINGLE, 0, {59: -70_000}, "sign and size"),
    ],
)
def test_check_warns_of_a_low_share(
    tmp_path, stage, command, monkeypatch, layout, which, fields, claim, large
):
    files = write(tmp_path, [SOLD, SOLD, OPEN], layout)
    (tmp_path / "s.toml").write_text(f'[loans]\npath = "in"\nformat = "{layout.split("-")[0]}"')
    if large:
        monkeypatch.setattr(check, "LARGEST_AGENCY_FILES", 0)
    edit(files[which], fields)
    outcome = command("check", tmp_path / "s.toml")
    assert f"{claim} for 0.0%" in outcome.out and f"{claim} for only 0.0%" in outcome.err
    assert outcome.out.count("100.0%") == 2 and f"Warnings: {1 + large}." in outcome.out


def test_only_the_first_loans_of_large_files_are_checked(tmp_path, command, monkeypatch):
    rewrite(write(tmp_path, [OPEN] * 400)[1], lambda rows: [*rows, b"never|reached"])
    (tmp_path / "s.toml").write_text('[loans]\npath = "in"\nformat = "freddie"')
    monkeypatch.setattr(check, "LARGEST_AGENCY_FILES", 0)
    monkeypatch.setattr(archives, "BLOCK_BYTES", 5000)
    monkeypatch.setattr(scanning, "_BLOCKS_IN_ALL", 2)
    outcome = command("check", tmp_path / "s.toml")
    assert outcome.status == 0 and "in the state for 100.0%" in outcome.out


@pytest.mark.parametrize("start", [0, 1])
def test_a_loan_in_both_datasets_is_the_standard_one(tmp_path, stage, start):
    write(tmp_path, [OPEN, OPEN], NEW, ltv=0.7)
    write(tmp_path, [OPEN] * (3 - start), start=start, period="excl_2010Q1", ltv=0.9)
    assert f"3 of {5 - start} loans" in stage().out
    assert list(stored(tmp_path).sort_values("loan_id")["ltv"]) == [0.7, 0.7, 0.9]
    assert len(stored(tmp_path, "_history")) == 36
    assert stored(tmp_path, "_left_out")["reason"].str.startswith("non-standard copy").all()


def test_loans_too_young_for_a_record_do_not_make_a_file_cut_short(tmp_path, stage):
    terms, months = write(tmp_path, [OPEN] * 5)
    rewrite(months, lambda rows: rows[:24])
    assert "cut short" in stage().err
    edit(terms, {2: 201009}, slice(2, None))
    assert "2 of 5 loans" in stage().out


def test_no_file_is_scanned_again_when_invalid_changes(tmp_path, stage, monkeypatch):
    write(tmp_path, [OPEN])
    rewrite(write(tmp_path, [OPEN] * 2, start=1, period="1976Q2")[1], lambda rows: rows[:1] + rows)
    scans, scan = [], Scan.partitions
    monkeypatch.setattr(Scan, "partitions", lambda s, to: scans.append(s) or scan(s, to))
    assert "two records for one month" in stage().err
    assert "2 of 3 loans" in stage('invalid = "drop"').out
    assert "two records for one month" in stage().err
    assert len(scans) == 2


@pytest.mark.parametrize("months", [2, 3, 5])
def test_a_release_that_ends_too_soon_is_named(tmp_path, stage, months):
    write(tmp_path, [("0 " * months, 0)] * 2)
    outcome = stage()
    assert outcome.status == 2 and f"release ends in 2010-0{months}" in outcome.err
    assert "origination quarter, 2010Q1" in outcome.err


def test_an_exit_reported_after_its_month_is_doubted(tmp_path, stage):
    (file,) = write(tmp_path, [CURED, CURED, OPEN], SINGLE)
    edit(file, {45: "092010"}, 8)
    edit(file, {45: "032010"}, 17)
    assert "zero-balance month for only 50.0% of 2 loans" in stage(layout=SINGLE).err


def test_a_blank_column_of_statuses_is_doubted(tmp_path, stage):
    edit(write(tmp_path, [CURED, OPEN])[1], {4: ""})
    assert "2 loans have over six records and no delinquency status" in stage().err


def test_a_partner_saved_with_commas_is_named(tmp_path, stage):
    rewrite(write(tmp_path, [OPEN])[1], lambda rows: [row.replace(b"|", b",") for row in rows])
    assert "time_1976Q1.txt is not read: it holds no agency records separated by |" in stage().err


def zipped(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def test_a_years_archive_is_copied_once_among_the_outputs(tmp_path, stage, monkeypatch):
    quarters = {}
    for n in range(3):
        files = write(tmp_path / "made", [OPEN], start=n, period=f"2010Q{n + 1}")
        quarters[f"{n}.zip"] = zipped({file.name: file.read_bytes() for file in files})
    year = zipped(quarters)
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "all.zip").write_bytes(zipped({"2010.zip": year}))

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def counting(source, target, _):
        sizes.append(target.write(source.read()))

    monkeypatch.setattr(archives.shutil, "copyfileobj", full)
    message = stage().err
    assert str(tmp_path / "data") in message and "is full" in message
    sizes = []
    monkeypatch.setattr(archives.shutil, "copyfileobj", counting)
    assert stage().status == 0 and ends(tmp_path) == ["censored 12"] * 3
    assert sizes.count(len(year)) == 1 and not list(tmp_path.rglob("_nested_archives"))
