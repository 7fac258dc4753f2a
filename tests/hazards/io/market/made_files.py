"""Made-up values in the publishers' layouts, for 2005 to 2008.

Area number `k` has the value `base(k) + t` in its period `t`, so the quarterly values follow by
hand. Columns and rows that must not be read hold other values.
"""

import csv
import io
import json
from dataclasses import dataclass, field
from datetime import date

import openpyxl
import pandas as pd

YEARS = range(2005, 2009)
MONTHS = [(t, 2005 + t // 12, 1 + t % 12) for t in range(48)]
QUARTERS = [(t, 2005 + t // 4, 1 + t % 4) for t in range(16)]
WRONG = 7.5
REMARK = "* Few sales, so this index is thin"
LOANS = (
    "loan_id,origination_date,end_date,status,note_rate,term_months,ltv,"
    "score,state,msa,zip3,zip,county,city,metro\n"
    'A,2006-02,2008-03,prepaid,6.5,360,80,10,OH,10420,010,01001,01001,Miami,"Akron, OH"\n'
    'B,2006-02,2008-04,defaulted,6.5,360,80,436,TX,10180,436,43601,48201,New York,"Abilene, TX"\n'
)


def base(k):
    return 100_000 * (k + 1)


def quarterly(k, frequency):
    """The mean of three months is the middle one, and a year's value holds for its quarters."""
    step = {
        "M": lambda q: 3 * q + 1,
        "Q": lambda q: q,
        "S": lambda q: q // 2,
        "A": lambda q: q // 4,
    }
    return [base(k) + step[frequency](q) for q in range(16)]


@dataclass
class Made:
    content: str | dict
    """Text, or rows by sheet."""
    frequency: str
    areas: list[str]
    """As the reader labels them, in the order of their numbers. [""] is one series for all."""
    keys: dict = field(default_factory=dict)
    role: str = "house_prices"

    def write(self, path):
        if isinstance(self.content, str):
            path.write_bytes(self.content.encode())
            return path
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in self.content.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(path)
        return path


def text(rows, delimiter=","):
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter).writerows(rows)
    return stream.getvalue()


def long(header, areas, periods, after=()):
    """Rows of an area's cells, the year, any period, the value and the cells `after` it."""
    rows = [
        [*area, *period, base(k) + t, *after]
        for k, area in enumerate(areas)
        for t, *period in periods
    ]
    return [header.split(","), *rows] if header else rows


def fred(*ids, first=0):
    rows = [[date(y, m, 1), *(base(first + k) + t for k in range(len(ids)))] for t, y, m in MONTHS]
    return [["observation_date", *ids], *rows]


def zillow(header, *areas, form="%Y-%m-%d"):
    months = pd.date_range("2005-01", periods=48, freq="ME").strftime(form)
    rows = [[k + 1, *area, *(base(k) + t for t in range(48))] for k, area in enumerate(areas)]
    return text([[*header.split(","), *months], *rows])


def annual(header, areas):
    rows = [
        [*area, year, WRONG, base(k) + t, ".", WRONG]
        for k, area in enumerate(areas)
        for t, year in enumerate(YEARS)
    ]
    names = f"{header}Year,Annual Change (%),HPI,HPI with 1990 base,HPI with 2000 base"
    return {
        "index": [["HPI (Developmental Index)"], [], ["A made-up note"], names.split(","), *rows]
    }


def master():
    rows = ["hpi_type,hpi_flavor,frequency,level,place_name,place_id,yr,period,index_nsa,index_sa"]
    nation, ohio = "USA or Census Division,United States,USA", "State,Ohio,OH"
    for k, kind, place, periods in (
        (2, "traditional,purchase-only,monthly", nation, MONTHS),
        (3, "traditional,purchase-only,quarterly", nation, QUARTERS),
        (0, "traditional,all-transactions,quarterly", nation, QUARTERS),
        (4, "traditional,purchase-only,quarterly", ohio, QUARTERS),
        (5, "non-metro,all-transactions,quarterly", ohio, QUARTERS),
        (0, "traditional,all-transactions,quarterly", ohio, QUARTERS),
        (1, "traditional,all-transactions,quarterly", "State,Texas,TX", QUARTERS),
        (6, "traditional,all-transactions,quarterly", 'MSA,"Akron, OH",10420', QUARTERS),
    ):
        for t, year, period in periods:
            adjusted = base(k + 10) + t if "purchase" in kind else ""
            rows.append(f"{kind},{place},{year},{period},{base(k) + t},{adjusted}")
    return "\n".join(rows) + "\n"


def with_remarks(delimiter):
    rows = long("", STATES, QUARTERS)
    rows[0] = [*rows[0], ".", "warning: a revised value."]
    rows[20] = [*rows[20], REMARK]
    rows.insert(16, ["The next state has fewer sales"])
    return text([*rows, [], ["Values are revised", " and rounded", " each quarter."]], delimiter)


def bls(ids, periods, average):
    rows = [["series_id   ", "year", "period", "   value", "footnote_codes"]]
    for k, series in enumerate(ids):
        rows += [
            [f"{series}  ", year, period, f"  {base(k) + t}", ""] for t, year, period in periods
        ]
        rows += [[series, year, average, WRONG, ""] for year in YEARS if average]
    return text(rows, "\t")


def local(fips, measure="03", adjustment="S"):
    return f"LA{adjustment}ST{fips}{'0' * 11}{measure}"


STATES, METROS = [["OH"], ["TX"]], [[10420, "Akron, OH"], [10180, "Abilene, TX"]]
OH_TX, CODES = ["OH", "TX"], ["10420", "10180"]
STATE, MSA, USA = {"by": "state"}, {"by": "msa"}, {"area": "USA"}
ZILLOW = "RegionID,SizeRank,RegionName,RegionType,StateName"
BLS_MONTHS = [(t, year, f"M{month:02}") for t, year, month in MONTHS]
NAMES = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
POINTS = [{"year": str(y), "period": p, "value": str(base(0) + t)} for t, y, p in BLS_MONTHS[::-1]]
FILES = {
    "zillow_states.csv": Made(
        zillow(ZILLOW, [0, "Ohio", "state", ""], [1, "Texas", "state", ""]), "M", OH_TX, STATE
    ),
    "zillow_old.csv": Made(
        zillow("RegionID,RegionName,SizeRank", ["Ohio", 1], ["Texas", 2], form="%Y-%m"),
        "M",
        OH_TX,
        STATE,
    ),
    "zillow_metros.csv": Made(
        zillow(
            ZILLOW,
            [0, "United States", "country", ""],
            [1, "Akron, OH", "msa", "OH"],
            [2, "Abilene, TX", "msa", "TX"],
            form="%m/%d/%Y",
        ),
        "M",
        ["USA", "Akron, OH", "Abilene, TX"],
        {"by": "metro"},
    ),
    "zillow_counties.csv": Made(
        zillow(
            f"{ZILLOW},State,Metro,StateCodeFIPS,MunicipalCodeFIPS",
            [0, "Lake County", "county", "AL", "AL", "", 1, 1],
            [1, "Lake County", "county", "TX", "TX", "Abilene, TX", 48, 201],
        ),
        "M",
        ["01001", "48201"],
        {"by": "county"},
    ),
    "zillow_zips.csv": Made(
        zillow(
            f"{ZILLOW},State,City,Metro,CountyName",
            [0, 1001, "zip", "MA", "MA", "A", "B", "C"],
            [1, 43601, "zip", "OH", "OH", "A", "B", "C"],
        ),
        "M",
        ["01001", "43601"],
        {"by": "zip"},
    ),
    "case_shiller.csv": Made(text(fred("CSUSHPINSA")), "M", [""]),
    "composite.csv": Made(text(fred("SPCS20RSA")), "M", [""]),
    "cities.csv": Made(
        text(fred("MIXRNSA", "NYXRNSA")), "M", ["Miami", "New York"], {"by": "city"}
    ),
    "fred.xlsx": Made(
        {"README": [["Made-up notes"], ["CSUSHPISA", "An index"]], "Monthly": fred("CSUSHPISA")},
        "M",
        [""],
        USA,
    ),
    "fred_metros.csv": Made(text(fred("ATNHPIUS10420Q", "ATNHPIUS10180Q")), "M", CODES, MSA),
    "at_nation.csv": Made(text(long("", [["USA"], ["DV_NE"]], QUARTERS)), "Q", [""], USA),
    "at_remarks.txt": Made(with_remarks("\t"), "Q", OH_TX, STATE),
    "at_remarks.csv": Made(with_remarks(","), "Q", OH_TX, STATE),
    "at_metro.csv": Made(
        text(long("", [metro[::-1] for metro in METROS], QUARTERS, ["( 1.5)"])), "Q", CODES, MSA
    ),
    "non_metro.txt": Made(
        text(long("State,Year,Quarter,Index,Standard Error", STATES, QUARTERS), "\t"),
        "Q",
        OH_TX,
        STATE,
    ),
    "po_nation.txt": Made(
        text(
            long(
                "division,year,qtr,index_po_not_seasonally_adjusted,index_po_seasonally_adjusted",
                [["USA"], ["DV_MT"]],
                QUARTERS,
                [WRONG],
            ),
            "\t",
        ),
        "Q",
        [""],
        {"area": "United States"},
    ),
    "po_state.txt": Made(
        text(long("state,yr,qtr,index_nsa,index_sa,Warning", STATES, QUARTERS, [WRONG]), "\t")
        + f"{REMARK}\n",
        "Q",
        OH_TX,
        STATE,
    ),
    "expanded_metro.txt": Made(
        text(
            long(
                "city,metro_name,yr,qtr,index_nsa,index_sa,note", METROS, QUARTERS, [WRONG, REMARK]
            ),
            "\t",
        ),
        "Q",
        CODES,
        MSA,
    ),
    "po_monthly.xlsx": Made(
        {
            "index": [
                ["Monthly indexes"],
                ["Month", *fred("USA\n\n(NSA)", "USA\n\n(SA)", "Pacific\n(NSA)")[0][1:]],
                [],
                *fred("a", "b", "c")[1:],
            ]
        },
        "M",
        [""],
        USA,
    ),
    "zip3.xlsx": Made(
        {
            "index": long(
                "Three-Digit ZIP Code,Year,Quarter,Index (NSA),Index Type",
                [[10], [436]],
                QUARTERS,
                ["Native"],
            )
        },
        "Q",
        ["010", "436"],
        {"by": "zip3"},
    ),
    "annual_nation.xlsx": Made(annual("", [[]]), "A", [""], USA),
    "annual_state.xlsx": Made(
        annual("State,Abbreviation,FIPS,", [["Ohio", "OH", 39], ["Texas", "TX", 48]]),
        "A",
        OH_TX,
        STATE,
    ),
    "annual_metro.xlsx": Made(annual("CBSA,Name,", METROS), "A", CODES, MSA),
    "annual_county.xlsx": Made(
        annual("State,County,FIPS code,", [["AL", "Lake", 1001], ["TX", "Lake", 48201]]),
        "A",
        ["01001", "48201"],
        {"by": "county"},
    ),
    "annual_zip.xlsx": Made(
        annual("Five-Digit ZIP Code,", [[1001], [43601]]), "A", ["01001", "43601"], {"by": "zip"}
    ),
    "master.csv": Made(master(), "Q", OH_TX, STATE),
    "bls_months.txt": Made(bls(["LNS14000000"], BLS_MONTHS, "M13"), "M", [""], USA, "other"),
    "bls_quarters.txt": Made(
        bls(["CIU1"], [(t, y, f"Q0{q}") for t, y, q in QUARTERS], "Q05"), "Q", [""], {}, "other"
    ),
    "bls_halves.txt": Made(
        bls(["CUUS1"], [(t, 2005 + t // 2, f"S0{1 + t % 2}") for t in range(8)], "S03"),
        "S",
        [""],
        {},
        "other",
    ),
    "bls_years.txt": Made(
        bls(["ENU1"], [(t, y, "A01") for t, y in enumerate(YEARS)], None), "A", [""], {}, "other"
    ),
    "la.data.3.States": Made(
        bls([local(39), local(48), local(39, "04"), local(48, adjustment="U")], BLS_MONTHS, "M13"),
        "M",
        OH_TX,
        STATE,
        "other",
    ),
    "bls_finder.csv": Made(
        text(
            long(
                "Series ID,Year,Period,Label,Value",
                [["CES1"]],
                [(*row, "a label") for row in BLS_MONTHS],
            )
        ),
        "M",
        [""],
        {},
        "other",
    ),
    "bls_api.json": Made(
        json.dumps(
            {
                "status": "REQUEST_SUCCEEDED",
                "Results": {"series": [{"seriesID": local(39), "data": POINTS}]},
            }
        ),
        "M",
        ["OH"],
        STATE,
        "other",
    ),
    "bls_report.xlsx": Made(
        {
            "BLS Data Series": [
                ["Series Id:", local(48)],
                ["Area:", "Texas"],
                [],
                ["Year", *NAMES, "Annual"],
                *(
                    [y, *(base(0) + 12 * t + m for m in range(12)), WRONG]
                    for t, y in enumerate(YEARS)
                ),
            ]
        },
        "M",
        ["TX"],
        STATE,
        "other",
    ),
    "numbered_periods.csv": Made(
        text(long("state,yr,period,hpi", STATES, QUARTERS)), "Q", OH_TX, STATE
    ),
    "counties.csv": Made(
        text(long("state,county,year,month,value", [["TX", "01001"], ["TX", "48201"]], MONTHS)),
        "M",
        ["01001", "48201"],
        {"by": "county"},
        "other",
    ),
}
