"""Stars, hazard ratios, intervals and chosen terms. Expected values are worked out by hand."""

import io
from zipfile import ZipFile

import pytest
from openpyxl import load_workbook

from hazards import InputError, table
from tests.hazards.reporting.test_regression import Stated, shown, with_terms

FIT = Stated([("default", "a", -0.5, 0.1), ("default", "b", 0.18, 0.1), ("default", "c", 0.1, 0.1)])
TERMS = ["x", "bs(ltv, df=4)[1]", "bs(ltv, df=4)[2]", "C(g)[T.b]", "C(g)[T.c]", "x:C(g)[T.b]"]


@pytest.mark.parametrize(
    ("statistic", "plain", "of_ratio"),
    [
        ("t", "(1.80)", "(1.80)"),
        ("p", "(0.072)", "(0.072)"),
        ("se", "(0.100)", "(0.120)"),
        ("ci", "[-0.016, 0.376]", "[0.984, 1.456]"),
    ],
)
def test_what_stands_beneath_a_coefficient_and_a_ratio(statistic, plain, of_ratio):
    for ratios, expected in ((False, ["0.180*", plain]), (True, ["1.197*", of_ratio])):
        body = table(FIT, statistic=statistic, stars=True, hazard_ratios=ratios).body
        assert [row[1] for row in shown(body[2:4])] == expected


def test_stars_and_intervals_reach_every_format():
    made = table(FIT, statistic="ci", stars=[0.01, 0.05])
    assert "* p < 0.05, ** p < 0.01" in made.notes[1]
    word = ZipFile(io.BytesIO(made.to_word())).read("word/document.xml").decode()
    for text in (made.to_text(), made.to_html(), made.to_markdown().replace("\\", ""), word):
        assert "-0.500**" in text and "[-0.696, -0.304]" in text and "0.180*" not in text
    assert (
        r"$-$0.500\rlap{$^{**}$}" in made.to_latex() and "[$-$0.696, $-$0.304]" in made.to_latex()
    )
    assert 'A,-0.5\nA (stars),**\n"A (95% interval, lower)",-0.6959963985\n' in made.to_csv()
    cells = load_workbook(io.BytesIO(made.to_excel())).active["B"][3:6]
    assert [cell.value for cell in cells] == pytest.approx([-0.5, -0.6959964, -0.3040036])
    assert cells[0].number_format == r"#,##0.000\*\*"


def test_a_name_stands_for_its_columns():
    made = table(with_terms(*TERMS), keep=["ltv", "g", "g:x"], drop="C(g)[T.c]", order=["g"])
    labels = [row[0] for row in made.body[::2]]
    assert labels[:3] == ["G: b", "LTV, spline 1", "LTV, spline 2"] and len(labels) == 4
    assert "Fitted but not shown: X, G: c." in made.notes


def test_the_footer_says_how_the_models_differ():
    other = with_terms("a", estimator="mle")
    other.absorbed, other.options = ["zip3"], {"where": "ltv > 0.8"}
    other.smooth_baseline = "log(age)"
    assert shown(table([FIT, other]).footer)[:3] == [
        ["zip3 effects", "No", "Yes"],
        ["Baseline", "Age effects", "log(age)"],
        ["Sample", "All", "ltv > 0.8"],
    ]


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        ("mle", {"order": ["xx"]}, "order names xx.*Did you mean x"),
        ("mle", {"keep": "x", "drop": "x"}, "no term to show"),
        ("mle", {"stars": [5, 1]}, "between 0 and 1"),
        ("mle", {"hazard_ratios": True}, r"bs\(ltv, df=4\) have no hazard ratios"),
        ("spread", {"hazard_ratios": True}, "no hazard model"),
    ],
)
def test_what_has_no_meaning_is_refused(estimator, options, message):
    with pytest.raises(InputError, match=message):
        table(with_terms(*TERMS, estimator=estimator), **options)
