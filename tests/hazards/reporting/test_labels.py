"""What a reader of the tables and figures is told, in the library and in a study."""

import zipfile
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import hazards
from hazards.errors import DataWarning
from hazards.estimators.preset.terms import COLUMNS
from hazards.reporting.comparison import compare
from hazards.reporting.plots.estimates import coefficient_figure
from hazards.reporting.term_labels import may_serve_another_table, term_label
from pipelines.exhibits.files import write_table
from pipelines.stored.fits import write_fit

pytestmark = pytest.mark.filterwarnings("error::hazards.errors.DataWarning")


@pytest.fixture(scope="module")
def fit(panel):
    return hazards.fit_mle(
        panel[:60_000],
        prepay="I(poption**2) + season + ls(cltv, knots=[0.3, 0.6, 0.8]) + unemploy",
        default="pneq + ls(cltv, knots=[0.6, 0.8, 1.2])",
    )


@pytest.mark.parametrize(
    ("term", "key", "label"),
    [
        ("I(poption ** 2)", "I(poption**2)", "Mine"),
        ("I(poption ** 2):ltv", "ltv : I( poption**2 )", "Mine"),
        ("C(state, Treatment('CA'))[T.TX]", 'C(state,Treatment("CA"))', "Mine: TX"),
        ("ls(ltv, knots=[0.6, 0.8])[1]", "ls(ltv,knots=[.6,0.80])", "Mine 0.6 to 0.8"),
        ("ls(ltv, knots=[0.6, 0.8])[1]", "ltv", "Mine 0.6 to 0.8"),
    ],
)
def test_a_label_matches_however_it_is_spaced(term, key, label):
    assert term_label(term, {key: "Mine"}) == label


def test_segments_go_by_range_and_two_splines_share_a_row(fit):
    rows = {row[0]: row[1:] for row in hazards.table(fit).body if row[0].startswith("CLTV")}
    assert list(rows) == ["CLTV 0.3 to 0.6", "CLTV 0.6 to 0.8", "CLTV 0.8 to 1.2"]
    assert [cell.value for cell in rows["CLTV 0.6 to 0.8"]] == [
        fit.params["prepay", "ls(cltv, knots=[0.3, 0.6, 0.8])[2]"],
        fit.params["default", "ls(cltv, knots=[0.6, 0.8, 1.2])[1]"],
    ]
    kept = hazards.table(fit, keep="ls(cltv, knots=[0.6, 0.8, 1.2])").body[::2]
    assert [row[0] for row in kept] == list(rows)[1:]


def test_only_a_key_that_can_serve_no_table_warns(fit):
    hazards.table(fit, labels=dict.fromkeys(["fico", "I(ltv**2)", "season[Q1]", "poption"], "x"))
    for key, advice in {"pnq": "mean pneq", "season[Q5]": "mean season", "zzz": "remove"}.items():
        with pytest.warns(DataWarning, match=advice) as caught:
            hazards.table(fit, labels={key: "x"})
        assert [warning.filename for warning in caught] == [__file__]


def test_wrapped_labels_do_not_overlap(fit):
    long = dict.fromkeys(["cltv", "season"], "A label that is long enough to wrap " * 3)
    figure = coefficient_figure(compare(fit, long, None), [])
    FigureCanvasAgg(figure).draw()
    for axes in figure.axes:
        boxes = [label.get_window_extent() for label in axes.get_yticklabels()]
        assert len(boxes) > 2 and all(upper.y0 > lower.y1 for upper, lower in pairwise(boxes))


def test_an_estimate_without_an_error_has_nothing_beneath_it(fit, tmp_path):
    place, cov = fit.parameters["term"].tolist().index("pneq"), fit.joint_cov.copy()
    cov[place, :] = cov[:, place] = np.nan
    unsure = replace(fit, joint_cov=cov)
    write_fit(unsure, tmp_path, "unsure")
    for statistic in ("t", "se", "ci", "p"):
        table = hazards.table(unsure, keep="pneq", statistic=statistic, stars=True)
        assert [str(row[2]) for row in table.body] == [f"{fit.params['default', 'pneq']:.3f}", ""]
        write_table(table, tmp_path, statistic)
    figure = coefficient_figure(compare(unsure, None, None), [])
    assert "A cross has no standard error" in " ".join(figure.get_supxlabel().split())
    crosses, bars, _ = figure.axes[1].collections
    assert crosses.get_offsets()[:, 0].tolist() == [fit.params["default", "pneq"]]
    assert len(bars.get_segments()) == 2


def test_a_warning_stands_under_the_table_in_every_format(fit, tmp_path):
    table = hazards.table(replace(fit, warnings=("Rows are left out.",)))
    assert "Rows are left out." in table.to_html()
    for path in write_table(table, tmp_path, "main"):
        content = path.read_bytes()
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                content = b"".join(map(archive.read, archive.namelist()))
        assert b"Rows are left out." in content, path.name


def test_a_study_checks_its_labels_and_says_what_the_appendix_counts(study, simulation):
    study.add('[models.second]\nestimator = "cox"\nprepay = "sato"')
    study.add('[tables.one]\nmodels = ["first"]\nlabels = { sato = "Not here" }')
    study.add('[tables.two]\nmodels = ["second"]')
    study.add('[labels]\nsato = "Spread"\npneq = "Under water"\npopton = "Option"')
    warnings = [line for line in study.run("tables").err.splitlines() if "labels" in line]
    assert warnings == [
        "Warning: tables.one.labels has the key sato, which matches no term. Correct it, or "
        "remove it.",
        "Warning: labels has the key popton, which matches no term. Did you mean poption?",
    ]
    loans = simulation.panel()["loan_id"].nunique()
    for number in (1, 2, 3, 5, 6):
        text = (study.reports / "tables" / f"appendix_a{number}.md").read_text()
        assert f"sample: 1,000 of {loans:,} loans. It is selected by outcome" in text
    for warning in study.fit("first").warnings:
        assert warning in (study.reports / "tables" / "one.csv").read_text().replace('""', '"')


def test_a_label_for_any_of_the_presets_columns_may_serve_another_table():
    assert [name for name in COLUMNS if not may_serve_another_table(name, [])] == []
    assert not may_serve_another_table("incentiv", [])
