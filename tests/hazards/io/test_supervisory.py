"""Made-up tables in the layouts that the Federal Reserve publishes."""

import zipfile
from io import StringIO

import pandas as pd
import pytest

from hazards import FedScenarios
from hazards.data.quarters import quarter_label
from hazards.errors import InputError
from hazards.io import files
from hazards.io.options import ScenarioFile
from hazards.io.scenarios import read_supervisory
from hazards.scenarios.supervisory import supervisory_from_frames

HEADER = (
    "Scenario Name,Date,Unemployment rate,Mortgage rate,House Price Index (Level),"
    "Market Volatility Index (Level)\r\n"
)
HISTORY = HEADER + "Actual,2017 Q3,4,5,100,\r\nActual,2017 Q4,4.5,5.5,102,12\r\n"
REVISED = HISTORY.replace("102", "101")
CALM = HEADER + "Calm,2018 Q1,4.6,5.6,103,13\r\n"
SEVERE = HEADER + "Severe,2018 Q1,8,3,90,60\r\n"
ABROAD = "Scenario Name,Date,Euro area inflation\r\nCalm,2018 Q1,2\r\n"


def write(folder, files):
    """Text becomes a file, and a mapping becomes a zip archive."""
    for name, content in files.items():
        if isinstance(content, str):
            (folder / name).write_text(content, newline="")
            continue
        with zipfile.ZipFile(folder / name, "w", zipfile.ZIP_DEFLATED) as archive:
            for member, text in content.items():
                archive.writestr(member, text)


def read(folder, history):
    spec = ScenarioFile.model_validate({"path": folder, "history": folder / history})
    return read_supervisory(spec, folder / history)


def assert_all_was_read(found):
    assert quarter_label(found.start) == "2018Q1"
    assert found.history.to_numpy().tolist() == [[5, 100, 4], [5.5, 102, 4.5]]
    values = {name: rows.to_numpy().tolist() for name, rows in found.scenarios.items()}
    assert values == {"Calm": [[5.6, 103, 4.6]], "Severe": [[3, 90, 8]]}


@pytest.mark.parametrize(
    "files",
    [
        {"past.csv": HISTORY, "2A.csv": CALM, "2B.csv": ABROAD, "3A.csv": SEVERE},
        {"past.csv": HISTORY, "both.csv": CALM + SEVERE.removeprefix(HEADER)},
        {
            "past.zip": {"Domestic.csv": HISTORY, "International.csv": ABROAD},
            "tables.zip": {"2A.csv": CALM, "2B.csv": ABROAD, "3A.csv": SEVERE},
        },
        {"past.zip": {"Domestic.csv": HISTORY}, "a.zip": {"2A.csv": CALM}, "3A.csv": SEVERE},
        {
            "past.csv": HISTORY,
            "all.zip": {
                "1A.csv": HISTORY,
                "calm/table.csv": CALM,
                "severe/table.csv": SEVERE,
                "__MACOSX/._1A.csv": "\0",
                "README.txt": "Notes",
                "definitions.pdf": "%PDF",
            },
        },
        {"2018_Final_Past.csv": HISTORY, "2018_Final_Calm.csv": CALM, "proposed.csv": SEVERE},
    ],
    ids=["apart", "together", "archives", "archives of one", "untidy archive", "one release"],
)
def test_layouts(tmp_path, files):
    write(tmp_path, files)
    assert_all_was_read(read(tmp_path, next(iter(files))))


def test_a_workbook_is_not_taken_for_an_archive(tmp_path):
    write(tmp_path, {"past.csv": HISTORY, "2A.csv": CALM, "3A.csv": SEVERE})
    pd.read_csv(tmp_path / "past.csv").to_excel(tmp_path / "past.xlsx", index=False)
    assert_all_was_read(read(tmp_path, "past.xlsx"))


def test_files_and_frames_both_take_a_day_for_its_quarter(tmp_path):
    texts = {
        "past.csv": HISTORY.replace("2017 Q3", "2017-09-30").replace("2017 Q4", "2017-10-01"),
        "both.csv": CALM.replace("2018 Q1", "2018-03-31") + SEVERE.removeprefix(HEADER),
    }
    write(tmp_path, texts)
    assert_all_was_read(read(tmp_path, "past.csv"))
    history, both = (pd.read_csv(StringIO(text)) for text in texts.values())
    assert_all_was_read(supervisory_from_frames(FedScenarios(both, history=history)))
    with pytest.raises(InputError, match="2018-13-01 is no quarter"):
        supervisory_from_frames(FedScenarios(both.assign(Date="2018-13-01"), history=history))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"past.csv": ABROAD, "a.csv": CALM}, "past.csv holds 0 domestic tables"),
        ({"past.zip": {"a.csv": CALM, "b.csv": SEVERE}}, "past.zip holds 2 domestic tables"),
        (
            {"past.csv": HISTORY, "a.csv": CALM, "t.zip": {"a.csv": CALM, "b.csv": SEVERE}},
            "Calm is in both a.csv and a.csv of t.zip",
        ),
        (
            {"past.csv": HISTORY, "t.zip": {"a.csv": CALM, "b.csv": SEVERE.replace(",90,", ",,")}},
            "b.csv, line 2",
        ),
        ({"past.csv": HISTORY, "t.zip": "PK\x03\x04 cut short"}, "t.zip cannot be read"),
        (
            {"2018_Proposed_Past.csv": HISTORY, "2018_Final_Calm.csv": CALM},
            "is proposed and the other is final",
        ),
        (
            {"past.csv": HISTORY, "a.csv": REVISED.replace("Actual", "Calm") + CALM[len(HEADER) :]},
            "Calm starts in 2017Q3, and the history ends in 2017Q4",
        ),
    ],
)
def test_refusals(tmp_path, files, message):
    write(tmp_path, files)
    with pytest.raises(InputError, match=message):
        read(tmp_path, next(iter(files)))


def test_an_archive_past_the_limit_is_not_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "FREE_EXPANSION", 1000)
    write(tmp_path, {"past.csv": HISTORY, "t.zip": {"a.csv": CALM, "b.csv": "\n" * 1_000_000}})
    with pytest.raises(InputError, match="unpacks to more than"):
        read(tmp_path, "past.csv")
