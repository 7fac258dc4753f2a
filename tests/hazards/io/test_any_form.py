"""Made-up tables in random forms give the values written; damaged ones give a message or rows."""

import csv
import gzip
import io
import random
from contextlib import suppress
from datetime import date
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hazards.errors import InputError
from hazards.io.loans.rows import read_batches
from hazards.io.loans.survey import plan_loans, survey_loans
from hazards.io.market.series import read_observations, read_sales
from hazards.io.options import HousePrices, Loans, SeriesFile

BINARY = ("xlsx", "parquet", "dta")
FORMS = st.fixed_dictionaries(
    {
        "kind": st.sampled_from(["csv", "csv", "csv", "gz", *BINARY]),
        "marks": st.sampled_from([",.", "\t.", "|.", ";,"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "end": st.sampled_from(["\n", "\r\n"]),
        "date": st.sampled_from(["%Y-%m-%d", "%Y%m%d", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y"]),
        "titled": st.booleans(),
    }
)
PLAIN = {"marks": ",.", "encoding": "utf-8", "end": "\n", "date": "%Y-%m-%d", "titled": False}


def loans(file):
    spec = Loans(path=file)
    batches = read_batches(file, plan_loans([survey_loans(file, spec)], spec)[0], spec)
    return pd.concat(batch.loans.to_pandas() for batch in batches)


def series(file):
    frame = read_observations(SeriesFile(by="state"), file, "other", "market.series.x").frame
    return frame.assign(date=frame["date"].dt.date + pd.Timedelta(days=14))


def sales(file):
    frame = read_sales(HousePrices(sales=file)).frame
    return frame.assign(date=frame["date"].dt.date)


def made_up(reader, seed):
    rng, rows = random.Random(seed), range(24)
    days = [date(2004 + n // 12, 1 + n % 12, 15) for n in rows]
    ids = [f"{n:04}" for n in rows]
    amounts = [rng.randrange(100_000, 900_000) + 0.25 for _ in rows]
    if reader is series:
        return pd.DataFrame({"area": "TX", "date": days, "value": amounts})
    if reader is sales:
        return pd.DataFrame({"house_id": ids, "date": days, "price": amounts})
    return pd.DataFrame(
        {
            "loan_id": ids,
            "origination_date": days,
            "note_rate": [rng.randrange(24, 80) / 800 for _ in rows],
            "term_months": 360,
            "ltv": [rng.randrange(50, 99) / 100 for _ in rows],
            "end_date": date(2010, 9, 30),
            "status": rng.choices(["prepaid", "defaulted", "censored"], k=len(rows)),
            "county": rng.choices(["Doña Ana", 'The "Bronx", NY'], k=len(rows)),
            "amount": amounts,
        }
    )


def saved(frame, form):
    if form["kind"] in BINARY:
        buffer, dates = io.BytesIO(), [name for name in frame if name.endswith("date")]
        frame = frame.astype(dict.fromkeys(dates, "datetime64[ns]"))
        if form["kind"] == "dta":
            frame.to_stata(
                buffer, write_index=False, version=118, convert_dates=dict.fromkeys(dates, "td")
            )
        else:
            (frame.to_excel if form["kind"] == "xlsx" else frame.to_parquet)(buffer, index=False)
        return buffer.getvalue()

    def typed(cell):
        if isinstance(cell, date):
            return cell.strftime(form["date"])
        return str(cell).replace(".", form["marks"][1])

    rows = [list(frame), *([typed(cell) for cell in row] for row in frame.itertuples(index=False))]
    if form["titled"]:
        headings = [name.replace("_", " ").title() for name in frame]
        rows = [["Made up"], [], headings, *rows[1:], [], ["Source: simulated"]]
    text = io.StringIO()
    csv.writer(text, delimiter=form["marks"][0], lineterminator=form["end"]).writerows(rows)
    content = text.getvalue().encode(form["encoding"])
    return gzip.compress(content, mtime=0) if form["kind"] == "gz" else content


@pytest.mark.parametrize("reader", [loans, series, sales])
@settings(max_examples=20)
@given(form=FORMS, seed=st.integers(0, 1000))
def test_every_form_gives_the_values_written(tmp_path_factory, reader, form, seed):
    frame, file = made_up(reader, seed), tmp_path_factory.mktemp("form") / "table"
    file.write_bytes(saved(frame, form))
    assert reader(file)[list(frame)].to_dict("list") == frame.to_dict("list")


@pytest.mark.parametrize("reader", [loans, series, sales])
@pytest.mark.parametrize("kind", ["csv", "gz", *BINARY])
def test_a_cut_file_is_refused_unless_cut_at_a_line_end(tmp_path, reader, kind):
    content = saved(made_up(reader, 1), {**PLAIN, "kind": kind})
    last_row = range(content.rfind(b"\n", 0, -1) + 2, len(content) - 1)
    for size in last_row if kind == "csv" else range(8, len(content), len(content) // 10):
        (tmp_path / "table").write_bytes(content[:size])
        with pytest.raises(InputError):
            reader(tmp_path / "table")


@pytest.mark.filterwarnings("ignore::UnicodeWarning")
@pytest.mark.parametrize("kind", ["csv", "gz", *BINARY, "xpt", "sas7bdat"])
def test_damage_never_crashes_a_reader(tmp_path, kind):
    rng, read = random.Random(kind), 0
    for reader in (loans, series, sales):
        if kind in ("xpt", "sas7bdat"):
            content = (Path(__file__).parent / "saved" / f"loans.{kind}").read_bytes()
        else:
            content = saved(made_up(reader, 1), {**PLAIN, "kind": kind})
        used = [at for at, byte in enumerate(content) if byte]
        for _ in range(12):
            data = bytearray(content)
            for at in rng.sample(used, rng.randint(1, 3)):
                data[at] = rng.choice(b'",;\n\r\0\xe9\xff .%-09e')
            (tmp_path / "table").write_bytes(data)
            with suppress(InputError):
                assert len(reader(tmp_path / "table")) <= 24
                read += 1
    assert read < 36
