"""The loans are made up, and the expected values are those written into the files."""

import io
import json
import random
from datetime import date

import pandas as pd
import pyarrow as pa
import pytest

from hazards.errors import InputError
from hazards.io.loans.rows import read_batches
from hazards.io.loans.survey import plan_loans, survey_loans
from hazards.io.options import Loans
from hazards.io.tables import delimited

HEADER = (
    "loan_id,origination_date,amount,note_rate,term_months,ltv,end_date,status,state,zip,fico\n"
)
CLEAN = HEADER + (
    "001,2006-02-15,180000,6.5,360,95,2010-09-01,prepaid,TX,75001,776\n"
    "002,2006-03-01,95500,6.375,180,80,2008-12-20,defaulted,MA,02134,\n"
    "003,2006-04-01,250000,7,360,62,2012-01-31,censored,CA,94110,640\n"
)
EXPECTED = {
    "loan_id": ["001", "002", "003"],
    "origination_date": [date(2006, 2, 15), date(2006, 3, 1), date(2006, 4, 1)],
    "end_date": [date(2010, 9, 1), date(2008, 12, 20), date(2012, 1, 31)],
    "first_observed": [None, None, None],
    "note_rate": [0.065, 0.06375, 0.07],
    "ltv": [0.95, 0.8, 0.62],
    "term_months": [360, 180, 360],
    "status": ["prepaid", "defaulted", "censored"],
    "amount": [180_000, 95_500, 250_000],
    "state": ["TX", "MA", "CA"],
    "zip": ["75001", "02134", "94110"],
    "fico": [776, None, 640],
}


def through_json(value):
    return json.loads(json.dumps(value, sort_keys=True, allow_nan=False))


def read_files(files, **keys):
    spec = Loans(path=files[0], **keys)
    plans = through_json(plan_loans([through_json(survey_loans(f, spec)) for f in files], spec))
    return plans, [
        b for f, plan in zip(files, plans, strict=True) for b in read_batches(f, plan, spec)
    ]


@pytest.fixture
def read(tmp_path):
    def plans_and_batches(*texts, **keys):
        files = [tmp_path / f"loans{number or ''}.csv" for number in range(len(texts))]
        for file, text in zip(files, texts, strict=True):
            file.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_files(files, **keys)

    return plans_and_batches


def columns(batches):
    return pa.concat_tables(batch.loans for batch in batches).to_pydict()


def test_clean_file(read):
    _, (batch,) = read(CLEAN)
    assert batch.loans.to_pydict() == EXPECTED
    assert batch.loans.column_names == list(EXPECTED)
    assert batch.loans["first_observed"].type == pa.date32()
    assert batch.loans["term_months"].type == pa.float64()
    assert batch.lines.tolist() == [2, 3, 4]


def test_as_typed_in_a_spreadsheet(read):
    text = (
        "Loan tape\n\nLoan ID,Origination Date,Amount,Note Rate,TermMonths,LTV (%),End Date,"
        "Status,State,ZIP,FICO\n"
        '001,2/15/2006,"$180,000",6.5%,360,95%,9/1/2010, Prepaid ,Texas,75001,776\n'
        '002,3/1/2006,"$95,500",6.375%,180,80%,12/20/2008,DEFAULTED,ma,02134,n/a\n,,,,,,,,,,\n'
        '003,4/1/2006,"$250,000",7%,360,62%,1/31/2012,censored,06,94110,640\n'
        'Total,,"$525,500",,,,,,,,\n'
    )
    _, batches = read(text.encode("utf-8-sig"))
    assert columns(batches) == EXPECTED
    assert batches[0].lines.tolist() == [4, 5, 7]


def test_european_spreadsheet(read):
    text = HEADER.replace(",", ";") + (
        "001;15.02.2006;180.000;0,065;360;0,95;01.09.2010;prepaid;TX;75001;776\n"
        "002;01.03.2006;95.500;0,06375;180;0,8;20.12.2008;defaulted;MA;02134;\n"
        "003;01.04.2006;250.000;0,07;360;0,62;31.01.2012;censored;CA;94110;640\n"
    )
    assert columns(read(text)[1]) == EXPECTED


@pytest.mark.parametrize("suffix", ["parquet", "xlsx"])
def test_typed_files(tmp_path, suffix):
    frame = pd.read_csv(
        io.StringIO(CLEAN),
        dtype={"loan_id": str, "zip": str, "status": "category"},
        parse_dates=["origination_date", "end_date"],
    )
    path = tmp_path / f"loans.{suffix}"
    (frame.to_parquet if suffix == "parquet" else frame.to_excel)(path, index=False)
    assert columns(read_files([path])[1]) == EXPECTED


def test_own_names_statuses_and_years(read):
    text = CLEAN.replace("note_rate", "Coupon").replace("prepaid", "01")
    text = text.replace(",360,", ",30,").replace(",180,", ",15,")
    keys = {"columns": {"note_rate": "coupon"}, "statuses": {"prepaid": [1]}}
    with pytest.raises(InputError, match=r"loans\.units\.term_months"):
        read(text, **keys)
    assert columns(read(text, units={"term_months": "years"}, **keys)[1]) == EXPECTED


def test_term_and_ltv_from_amounts(read):
    # 599.55 is the tabulated monthly payment on 100,000 at 6% for 30 years; 500 is the interest.
    text = "loan_id,origination_date,note_rate,amount,payment,purchase_price,end_date,status\n"
    text += "a,2006Q1,6,100000,599.55,125000,2007Q1,prepaid\n"
    loans = columns(read(text)[1])
    assert (loans["term_months"], loans["ltv"]) == ([360], [0.8])
    with pytest.raises(InputError, match="payment 500 does not repay amount 100000"):
        read(text.replace("599.55", "500"))


def test_a_month_does_not_precede_one_of_its_days(read):
    assert columns(read(CLEAN.replace("2010-09-01", "2006-02"))[1])["end_date"][0] == date(
        2006, 2, 15
    )


def test_missing_fields_are_left_out_and_batches_count_input_rows(read):
    plans, batches = read(CLEAN.replace(",95,", ",,").replace("2008-12-20", ""), partition_size=2)
    assert batches[0].left_out.to_pydict() == {
        "loan_id": ["001", "002"],
        "reason": ["no ltv", "no end_date"],
    }
    assert [batch.lines.tolist() for batch in batches] == [[], [4]]
    assert batches[0].loans.schema == batches[1].loans.schema
    assert "still active" in plans[0]["warnings"][0]


@pytest.mark.parametrize(
    ("right", "wrong", "cause", "reason"),
    [
        ("prepaid", "sold", 'status "sold" is not', "unknown status"),
        ("2010-09-01", "2005-03", "end_date 2005-03 is before", "end_date before origination_date"),
        ("2010-09-01", "40422", "count of days", "unreadable end_date"),
        ("2006-02-15", "2006", "is not a day, month or quarter", "unreadable origination_date"),
        (",6.5,", ",0.065,", "looks like a decimal", "note_rate in other units"),
        (",6.5,", ",650,", "at most 40%", "impossible note_rate"),
        (",95,", ",999,", "at most 500%", "impossible ltv"),
        (",95,", ",0.95,", "loans.units.ltv", "ltv in other units"),
        ("6.5,360", "6.5,0", "1 to 600 months", "impossible term_months"),
        ("180000", "inf", "is not a number", "unreadable amount"),
    ],
)
def test_invalid_rows_stop_or_are_listed(read, right, wrong, cause, reason):
    text = CLEAN.replace(right, wrong)
    with pytest.raises(InputError, match=rf"(?s)loans.csv, line 2: .*{cause}.*invalid = \"drop\""):
        read(text)
    _, (batch,) = read(text, invalid="drop")
    assert batch.left_out.to_pylist() == [{"loan_id": "001", "reason": reason}]
    assert batch.loans["loan_id"].to_pylist() == ["002", "003"]


def test_the_count_of_invalid_rows_covers_the_file(read, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 200)
    rows = CLEAN.removeprefix(HEADER).replace("2008-12-20", "2005-03")
    with pytest.raises(InputError) as error:
        read(HEADER + rows * 17)
    assert str(error.value) == (
        "loans.csv, line 3: end_date 2005-03 is before origination_date 2006-03-01 (17 such rows)."
        "\nCorrect them. Leaving them out would lose every defaulted loan."
    )


def test_late_entry_lies_within_the_loans_life(read):
    lines = zip(
        CLEAN.splitlines(), ["first_observed", "2007-01", "2009-01", "2005-01"], strict=True
    )
    _, (batch,) = read("".join(f"{line},{first}\n" for line, first in lines), invalid="drop")
    assert batch.loans["first_observed"].to_pylist() == [date(2007, 1, 1)]
    assert batch.left_out["reason"].to_pylist() == [
        "first_observed after end_date",
        "first_observed before origination_date",
    ]


def test_a_stray_word_among_numbers(read):
    text = CLEAN.replace("02134,", "02134,pending")
    with pytest.raises(InputError, match=r'(?s)line 3: fico "pending".*loans\.types\.fico'):
        read(text)
    assert columns(read(text, types={"fico": "text"})[1])["fico"] == ["776", "pending", "640"]


def test_undecidable_decimal_mark(read):
    text = CLEAN.replace(",", ";").replace("6.5", "6.125")
    with pytest.raises(InputError, match=r"loans\.decimal"):
        read(text)
    assert columns(read(text, decimal=".")[1])["note_rate"] == [0.06125, 0.06375, 0.07]


def test_files_share_a_schema_and_keep_their_own_units(read):
    other = HEADER + "004,2006-05-01,1000,0.05,360,0.9,2007-01-01,prepaid,48,75002,\n"
    plans, batches = read(CLEAN, other)
    loans = columns(batches)
    assert [loans[name][3] for name in ("note_rate", "state", "zip")] == [0.05, "TX", "75002"]
    assert plans[0] == read(CLEAN)[0][0]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (CLEAN.replace("note_rate", "noterte"), {}, "no column note_rate. Did you mean noterte"),
        (CLEAN.replace(",ltv", ",x"), {}, "nor amount and purchase_price"),
        (CLEAN.replace("fico", "LTV"), {}, "would both be named ltv"),
        (CLEAN, {"columns": {"score": "fica"}}, "Did you mean fico"),
        (CLEAN, {"types": {"zap": "text"}}, "Did you mean zip"),
        (CLEAN, {"statuses": {"prepaid": ["x"], "censored": ["X"]}}, "under both"),
        (HEADER, {}, "no loans"),
    ],
)
def test_unusable_tables(read, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, **keys)


def test_damage_gives_a_message_or_accounts_for_every_row(read, tmp_path):
    rng, refused = random.Random(1), 0
    for _ in range(200):
        data = bytearray(CLEAN.encode())
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            data[at : at + rng.randint(0, 3)] = rng.choices(
                b'",;\n\r\0\xe9 .%-0e', k=rng.randint(0, 2)
            )
        try:
            _, batches = read(bytes(data), invalid="drop")
        except InputError:
            refused += 1
            continue
        path = tmp_path / "loans.csv"
        rows = survey_loans(path, Loans(path=path))["rows"]
        assert sum(len(batch.loans) + len(batch.left_out) for batch in batches) == rows
        assert not any(None in columns(batches)[name] for name in ("ltv", "end_date", "status"))
    assert 0 < refused < 200


def test_wide_letters_and_no_break_spaces_make_no_new_category(read):
    text = CLEAN.replace("prepaid", "\uff50repaid").replace("75001", "El\u00a0Paso")
    loans = columns(read(text)[1])
    assert (loans["status"][0], loans["zip"][0]) == ("prepaid", "El Paso")
