"""What a study's monthly records add to a projection: arrears, balances and cured defaults."""

import numpy as np
import pandas as pd
import pytest

from tests.conftest import StudyFolder
from tests.hazards.io.agency.made_up import write

STUDY = """
[market.rate]
path = "rates.csv"
[market.house_prices]
path = "prices.csv"
variance = { B = 0.0025 }
[market.series.unemploy]
path = "prices.csv"
[market.series.divorce]
path = "prices.csv"
[projections.book]
model = "dqvo_1996_published"
loans = "active"
quarters = 4
paths = 1
discount_rate = 0
severity = "estimated"
[groups.income_group]
of = "ltv"
breaks = [0.1, 0.2, 0.3]
labels = ["INCLL", "INCL", "INCH", "INCHH"]
[loans]
partition_size = 7
"""
LATE = "0 1 2 3 4 5 6 "


@pytest.fixture
def folder(tmp_path, command):
    dates = pd.date_range("2003", "2012", freq="QS")
    wave = np.sin(np.arange(len(dates)) / 3)
    for name, values in {"rates": 0.05 + wave / 100, "prices": 6 + wave / 10}.items():
        pd.DataFrame({"date": dates, "value": values}).to_csv(tmp_path / f"{name}.csv", index=False)
    return StudyFolder(tmp_path, command)


def items(folder):
    table = folder.report("projection_reconciliation.csv")
    return {row.item: (row.loans, round(row.balance)) for row in table.itertuples()}


def test_agency_files(folder):
    """The writer's balances are 100,000 less one for each month."""
    lives = [("0 " * 12, 0)] * 4 + [("0 " * 8 + "1 2 3 4", 0), ("0 " * 11 + "1", 0)]
    lives += [(LATE + "0 0", 1)] * 10 + [(LATE + "0 " * 5, 0)] * 2 + [(LATE + "7 8 9 10 11", 0)]
    lives += [("0 " * 5, 96)]
    write(folder.folder, lives, ltv=[np.nan, 0.5] + [0.8] * 18)
    folder.file.write_text(STUDY + 'path = "in"\nformat = "freddie"\nwhere = "ltv > 0.6"\n')
    warnings, owed = folder.run("project", "--threads", "1").err, 99_989
    found = items(folder)
    assert found["In default and unresolved"] == (3, 3 * owed)
    assert found["Left out: no ltv"] == found["Left out: excluded by loans.where"] == (1, owed)
    assert found["Owed"] == (9, 9 * owed) and "Unexplained" not in found
    assert f"2 projected loans, which owe {2 * owed:,}, are late" in warnings
    assert "2 are current again and count as a loss of 0 so far; 1 are unresolved" in warnings
    assert "from the 12 of 13 defaults" in str(folder.report("projection_assumptions.csv").values)
    assert (
        f"is in default and unresolved,3,{3 * owed}" in (folder.reports / "ledger.csv").read_text()
    )
    assert "are late" in (folder.reports / "tables/projection_book_scenarios.csv").read_text()

    folder.edit("where", 'censor_at = "2010Q3"\nwhere')
    folder.run("project", "--threads", "1")
    assert items(folder)["Owed"] == (9, 9 * 99_992)


def test_a_table_with_a_history(folder):
    loans = {"loan_id": list("abcde"), "origination_date": "2009-01", "note_rate": 0.05}
    loans |= {"ltv": [0.8] * 4 + [None], "term_months": 360, "amount": 1e5}
    loans["status"] = ["censored", "censored", "defaulted", "defaulted", "censored"]
    loans["end_date"] = ["2010-12", "2010-12", "2010-03", "2010-03", "2010-12"]
    pd.DataFrame(loans).to_csv(folder.folder / "loans.csv", index=False)
    history = "loan_id,month,delinquency,balance\na,2010-12,0,9e4\nb,2010-11,2,8e4\nb,2010-12,3,8e4"
    history += "\nc,2010-12,0,7e4\nd,2010-03,6,6e4\n"
    (folder.folder / "history.csv").write_text(history)
    study = STUDY.replace('"estimated"', "0.3")
    folder.file.write_text(study + 'path = "loans.csv"\nhistory = "history.csv"\n')
    assert "1 projected loans, which owe 80,000, are late" in folder.run("project").err
    scheduled = round(1e5 * (1.0125**120 - 1.0125**7) / (1.0125**120 - 1))
    assert items(folder)["In default and unresolved"] == (1, 7e4)
    assert items(folder)["Owed"] == (4, 24e4 + scheduled)
    (folder.folder / "history.csv").write_text(history.replace("12,3,", "12,0,"))
    assert "are late" not in folder.run("project").err
