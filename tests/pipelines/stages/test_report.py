import csv
import hashlib
import tomllib

import docx
import openpyxl
from lxml import html
from markdown_it import MarkdownIt

import hazards

MARKUP, FORMULA = "<b>R&D_50%", "=1+1"
KINDS = ("csv", "md", "txt", "tex")
SETTINGS = f"""
[models.second]
label = "{FORMULA}"
estimator = "mle"
prepay = "poption"
default = "pneq + ltv"

[labels]
pneq = "{MARKUP}"
ltv = "{FORMULA}"

[tables.main]
title = "{MARKUP}"
models = ["first", "second"]

[tables.other]
models = ["second"]
"""


def read_page(study):
    return html.fromstring((study.reports / "report.html").read_bytes())


def written(study, *patterns):
    paths = [path for pattern in patterns for path in study.data.glob(pattern)]
    assert paths
    return {path: path.stat().st_mtime_ns for path in paths}


def check_page(study):
    page = read_page(study)
    assert page.xpath("//h2/text()") == [
        *("Findings", "Validation", "Baselines", "Hazards and incidence"),
        *("House prices", "Further estimates"),
    ]
    folded = page.xpath("//details[not(@open)]/following-sibling::div//h3/text()")
    assert folded == ["Data ledger", "The SPE's sample", "To rerun"]
    assert not page.xpath("//script | //b")
    assert all(link.startswith(("data:", "#")) for link in page.xpath("//@src | //@href"))
    assert len(page.xpath("//img[@alt != '']")) == len(list(study.reports.glob("figures/*.png")))
    assert f"Baseline hazards: {FORMULA}" in page.xpath("//img/@alt")
    assert not list(study.reports.rglob("*.json"))

    rows = len(hazards.open_study(study.data).panel)
    assert page.get_element_by_id("sample").text.startswith(f"Sample: {rows:,} rows")
    opening = page.xpath("//main/section")[0]
    assert opening.xpath(".//caption/text() | .//img/@alt") == ["Estimates", "Coefficients"]
    assert study.fit("first").warnings
    for warning in study.fit("first").warnings:
        assert opening.text_content().count(warning) == 1
    ledger = page.get_element_by_id("ledger").xpath(".//td[@class='number']/text()")
    assert ledger == [f"{loans:,}" for loans in study.report("ledger.csv")["loans"]]
    assert hashlib.sha256((study.folder / "loans.csv").read_bytes()).hexdigest() in page.xpath(
        "//code/text()"
    )
    assert tomllib.loads(page.findtext(".//pre")) == tomllib.loads(study.file.read_text())
    assert str(study.folder) not in page.text_content()


def check_text_stays_text(study):
    page, main, labels = read_page(study), study.reports / "tables" / "main", {MARKUP, FORMULA}
    assert page.findtext(".//h1") == page.findtext(".//title") == MARKUP
    assert labels <= set(page.xpath("//th/text()"))
    sheet = openpyxl.load_workbook(main.with_suffix(".xlsx")).active
    assert labels <= {cell.value for cell in sheet["A"] if cell.data_type == "s"}
    assert not [cell for row in sheet for cell in row if cell.data_type == "f"]
    table = docx.Document(main.with_suffix(".docx")).tables[0]
    assert labels <= {cell.text for cell in table.columns[0].cells}
    text = {kind: main.with_suffix(f".{kind}").read_text("utf-8-sig") for kind in KINDS}
    assert {MARKUP, f"'{FORMULA}"} <= {row[0] for row in csv.reader(text["csv"].splitlines())}
    rendered = html.fromstring(MarkdownIt().enable("table").render(text["md"]))
    assert labels <= set(rendered.xpath("//td/text()"))
    assert labels <= {line.split("  ")[0] for line in text["txt"].splitlines()}
    assert MARKUP not in text["tex"]
    assert r"R\&D\_50\%" in text["tex"]


def check_the_library_writes_the_same_table(study, folder):
    fits = {"first": study.fit("first"), FORMULA: study.fit("second")}
    table = hazards.table(fits, title=MARKUP, labels={"pneq": MARKUP, "ltv": FORMULA})
    methods = {"txt": "text", "md": "markdown", "tex": "latex", "docx": "word", "xlsx": "excel"}
    for suffix, method in {**methods, "csv": "csv"}.items():
        own = folder / f"main.{suffix}"
        getattr(table, f"to_{method}")(own)
        assert own.read_bytes() == (study.reports / "tables" / own.name).read_bytes()


def check_only_what_changed_is_redone(study):
    kept = ("estimate/*.json", "*/_reports/figures/[!c]*", "tables/_reports/tables/other.*")
    before = written(study, *kept)
    study.edit('models = ["first", "second"]', 'models = ["second", "first"]\ndigits = 5')
    study.edit("digits = 5", 'digits = 5\nlabels = { poption = "Call" }')
    assert study.run("run").rebuilt == ["tables", "report"]
    assert written(study, *kept) == before
    (row,) = read_page(study).xpath("//tr[th = 'Call']")
    estimate = study.report("estimates.csv").query("model == 'second' and term == 'poption'")
    assert row[1].text == f"{estimate['estimate'].item():.5f}"

    study.edit('default = "pneq + ltv"', 'default = "pneq"')
    study.run("run")
    changed = {path.stem for path, time in written(study, *kept).items() if before[path] != time}
    assert changed == {"first", "baseline_first", "_manifest"}


def test_the_report_of_a_study_with_awkward_labels(study):
    study.edit("seed = 1", f'seed = 1\ntitle = "{MARKUP}"')
    study.add(SETTINGS)
    study.run("run")
    check_page(study)
    check_text_stays_text(study)
    check_the_library_writes_the_same_table(study, study.folder)
    check_only_what_changed_is_redone(study)
