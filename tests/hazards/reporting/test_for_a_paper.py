"""Chosen rows and notes, marked maths, panels and cuts. The fits' numbers are stated."""

import io
import pickle
import shutil
import subprocess
import tomllib
from zipfile import ZipFile

import numpy as np
import pytest

from hazards import InputError, fit_mle, table
from hazards.reporting import maths
from hazards.reporting.grid import panels
from hazards.reporting.notes import SPE_WARNING
from hazards.reporting.renderers.html import as_html
from hazards.reporting.renderers.latex import escaped
from hazards.reporting.term_labels import TIMES, term_label
from pipelines.running.keys import Keys
from pipelines.study.tables import Table
from pipelines.study.text import settings_text
from tests.hazards.reporting.test_regression import Stated, shown, with_terms

BETA = {"latex": r"$\beta_1$", "text": "beta 1"}
COUNTS = {"rows": 900, "loans": 80, "aic": 12.34}


def mle(*terms, **others):
    return with_terms(*terms, **{"estimator": "mle", "statistics": COUNTS} | others)


def both(*terms):
    rows = [(cause, term, -0.123, 0.1) for cause in ("prepay", "default") for term in terms]
    return Stated(rows, estimator="mle")


def every_format(made):
    archives = (ZipFile(io.BytesIO(content)) for content in (made.to_word(), made.to_excel()))
    office = [b"".join(map(archive.read, archive.namelist())).decode() for archive in archives]
    texts = [made.to_text(), made.to_markdown(), made.to_html(), made.to_csv(), *office]
    return [" ".join(text.split()) for text in (*texts, made.to_latex())]


def test_statistics_and_rows_of_her_own_come_in_her_order():
    own = {"Controls": [False, True], "Mean": np.array([0.5, 0.25]), "Sample": ["All", "Young"]}
    young = mle("x")
    young.options = {"where": "age < 9"}
    made = table([mle("x"), young], extra_rows=own, statistics=["aic", "Mean", "sample", "rows"])
    assert shown(made.footer) == [
        ["Controls", "No", "Yes"],
        ["AIC", "12.3", "12.3"],
        ["Mean", "0.500", "0.250"],
        ["Sample", "All", "Young"],
        ["Observations", "900", "900"],
    ]
    assert shown(table(young, statistics={"rows": "N"}).footer) == [["N", "900"]]
    assert table(young, statistics=[]).footer == ()


def test_clusters_are_counted_in_each_way():
    by_loan = mle("x", covariance="clustered by loan")
    two_ways = mle(
        "x",
        covariance="clustered by state and year",
        statistics={"clusters_state": 51, "clusters_year": 17},
    )
    assert shown(table([mle("x"), by_loan], statistics="clusters").footer) == [
        ["Clusters", "", "80"]
    ]
    assert shown(table([by_loan, two_ways], statistics="clusters").footer) == [
        ["Clusters (loan)", "80", ""],
        ["Clusters (state)", "", "51"],
        ["Clusters (year)", "", "17"],
    ]


def test_hidden_dummies_share_a_row_with_absorbed_effects():
    absorbing, in_one = mle("x"), both("x")
    absorbing.absorbed = ["year"]
    in_one.rows.append(("default", "year[T.2007]", 1.0, 1.0))
    fits = [mle("x", "z"), mle("x", "C(year)[T.2007]", "C(year)[T.2008]"), absorbing, in_one]
    made = table(fits, keep="x", labels={"year": "Vintage"}, statistics=[])
    assert shown(made.footer) == [["Vintage effects", "No", "Yes", "Yes", "No", "Yes"]]
    assert "Fitted but not shown: Z." in made.notes
    assert shown(table(fits[1:3]).footer)[0] == ["year effects", "Yes", "Yes"]


def test_the_base_level_is_named_and_only_a_harmless_warning_can_be_left_out(simulation):
    panel = simulation.panel()
    panel = panel.assign(
        band=np.where(panel["ltv"] > 0.8, "high", "low"),
        pneq=panel["pneq"].where(panel["age"] != 3),
    )
    fit = fit_mle(panel, prepay="band + pneq")
    assert "Base levels are BAND: high." in table(fit).notes
    assert "Base levels" not in table(fit, drop="band").to_text()
    assert "missing values" in " ".join(table(fit).notes)
    bare = table(fit, standard_notes=[])
    assert "left out for missing values" in " ".join(bare.diagnostics)
    assert all("biased" in note for note in bare.notes)


def test_diagnostics_stay_in_the_report_and_warnings_in_every_format():
    fit = with_terms("x", notes=("Ages are pooled.", "This is biased."), warnings=("Few cells.",))
    made = table(fit, standard_notes=[], statistics=[], notes="Mine.")
    assert made.notes == (
        "Mine.",
        "Model 1: This is biased.",
        "Model 1: Few cells.",
        f"Model 1: {SPE_WARNING}",
    )
    for text in every_format(made):
        assert "can be biased" in text and "pooled" not in text
    assert "pooled" in as_html(made)
    assert all("pooled" in text for text in every_format(table(fit, diagnostics=True)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistics": ["loan"]}, "Did you mean loans"),
        ({"statistics": ["clusters"]}, "no model here has"),
        ({"statistics": ["aic", "aic"]}, "each row once"),
        ({"extra_rows": {"A": [1, 2]}}, "one value a model"),
        ({"extra_rows": {"A": [np.nan]}}, "finite"),
        ({"standard_notes": ["bias"]}, "unknown"),
        ({"labels": {"x": {"latex": "$x$"}}}, "plain form"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        table(mle("x"), **options)


def test_only_marked_maths_is_maths():
    fit = mle("x", "y", "ls(x, knots=[0.6, 0.8])[1]:g[T.a_b]")
    made = table(fit, labels={"x": BETA, "y": "$y$"})
    *plain, latex = every_format(made)
    assert all("beta 1 0.6 to 0.8" in text and "beta_" not in text for text in plain)
    assert r"$\beta_1$ 0.6 to 0.8 $\times$ G: a\_b &" in latex and r"\$y\$ &" in latex
    assert pickle.loads(pickle.dumps(made)).to_latex() == made.to_latex()


@pytest.mark.parametrize(
    "latex",
    [
        *(r"$\input{a}$", r"$\write18{a}$", r"$x$\input{a}", r"$^^5cinput a$", r"$\csname a$"),
        *(r"$\text{\input a}$", r"$\def\a{}$", "$x%$", "$a&b$", r"$a\\b$", "$x}$", "${x$"),
        *("$$x$$", "$x", "x", "$x^$", "$x_1_2$", r"$\frac{a}$", r"$\left(x$", "$\beta$", "$#1$"),
    ],
)
def test_anything_but_sound_maths_is_refused(latex):
    with pytest.raises(InputError, match="label"):
        table(mle("x"), labels={"x": {"latex": latex, "text": "x"}})


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_all_allowed_maths_compiles_without_a_package(tmp_path):
    formulas = [name + " a b" for name in maths._SHAPES if name.startswith("\\")]
    formulas += [r"\left(\frac{x_{i,t}^2}{\text{LTV 2}}\right)", r"\hat\beta_\mathrm{a}'"]
    labels = [maths.as_label({"latex": f"5% ${one}$", "text": "x"}) for one in formulas]
    body = "\n\n".join(map(escaped, labels))
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "a"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert run.returncode == 0, run.stdout[-1000:]


def test_a_study_keeps_a_labels_maths_in_its_keys_and_settings():
    stated = [
        {"models": ["m"], "labels": {"x": BETA | {"latex": latex}}} for latex in ("$a$", "$b$")
    ]
    first, second = map(Table.model_validate, stated)
    assert Keys(str).of_call(table, [first]) != Keys(str).of_call(table, [second])
    assert tomllib.loads(settings_text(first)) == stated[0]
    assert escaped(first.model_dump()["labels"]["x"]) == "$a$"


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("ls(fill(cltv), knots=[0.6, 0.8, 1e9])[2]", "Current LTV above 0.8"),
        ("clip(cltv, 0.6, 0.8)", "Current LTV 0.6 to 0.8"),
        ("np.maximum(cltv - 0.8, 0)", "Current LTV above 0.8"),
        ("minimum(0.6, cltv)", "Current LTV below 0.6"),
        ("clip(cltv, 0, ltv)", "clip(Current LTV, 0, LTV)"),
        ("log(clip(fill(amount) / 200000, 0.2, 4))", "log(AMOUNT / 200000, 0.2 to 4)"),
        ("log(cltv) - log(ltv)", "log(Current LTV) - log(LTV)"),
        ("I(cltv > 1):equals(purpose, 'C')", f"(Current LTV > 1){TIMES}PURPOSE: C"),
        ("late[T.True]", "LATE"),
    ],
)
def test_terms_read_as_words(term, expected):
    assert term_label(term, {"cltv": "Current LTV"}) == expected


@pytest.mark.parametrize(
    ("fit", "ratios"),
    [
        (Stated(both("x").rows, estimator="logit"), "relative risk ratios"),
        (mle("x", estimator="logit"), "odds ratios"),
        (mle("x", estimator="fine_gray"), "subdistribution hazard ratios"),
    ],
)
def test_each_estimators_ratio_has_its_name(fit, ratios):
    note = table([fit, mle("x")], hazard_ratios=True).notes[1]
    assert note.startswith(f"Estimates are {ratios} in Model 1; hazard ratios in Model 2.")


def test_a_piece_of_a_cut_table_has_no_empty_rows():
    first, second = panels(table([both("a", "b")] * 3 + [both("a", "c")] * 3))
    assert [row[0] for row in first.body] == ["A", "", "B", ""]
    assert [row[0] for row in second.body] == ["A", "", "C", ""]


def test_a_table_that_fits_is_not_cut():
    assert table([both("a")] * 6).to_html().count("<table") == 1
    assert table([both("a")] * 5).to_latex().count(r"\begin{table}") == 1
    assert table([both(*"abcdefghijklmnopqrstuvwx")] * 4).to_latex().count(r"\begin{table}") == 1


def test_a_multistate_model_has_a_panel_for_each_starting_state():
    moves = ["current to late_30", "current to prepay", "late_30 to current", "late_30 to prepay"]
    rows = [(move, "x", float(number), 1.0) for number, move in enumerate(moves)]
    made = table(Stated(rows, {"rows_late_30": 7}, estimator="multistate"), digits=0)
    assert shown(made.header)[1] == ["", "To current", "To late 30", "To prepay"]
    assert [row for row in shown(made.body) if row[0]] == [
        ["From current", "", "", ""],
        ["X", "", "0", "1"],
        ["From late 30", "", "", ""],
        ["X", "2", "", "3"],
        ["Observations", "7", "", ""],
    ]
    assert "From late 30: X,2,,3\n" in made.to_csv()


def test_a_study_prints_diagnostics_in_its_report_alone(study):
    study.add('[models.second]\nestimator = "mle"\nprepay = "sato"')
    study.add('[tables.main]\nmodels = ["first", "second"]\nstandard_notes = []\nnotes = "Mine."')
    study.add("[labels]\nsato = { latex = '$s_0$', text = 'Spread' }")
    study.edit("[loans]", """[loans]\nwhere = "status != 'censored' or ltv > 0.7\"""")
    console, note = " ".join(study.run("run").out.split()), "There is no default equation"
    latex = (study.reports / "tables" / "main.tex").read_text()
    assert "$s_0$" in latex and "Mine." in latex and note not in latex
    assert "can be biased" in latex or "are biased" in latex
    assert "loans.where names status" in latex
    assert note in console and note in (study.reports / "report.html").read_text()
