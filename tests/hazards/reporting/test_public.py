"""`hazards.table` and the plots, as a notebook uses them."""

from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from lxml import html
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import hazards
from hazards.fitting.fit import parameter_table
from hazards.reporting.grid import Number, Span
from hazards.reporting.table import Table

AWKWARD = r"_<script>R&D $\nope$ é"
FIT = hazards.Fit(
    estimator="mle",
    covariance="unadjusted",
    parameters=parameter_table(
        [
            ("coefficient", "prepay", "x"),
            ("coefficient", "default", "ltv"),
            ("coefficient", "default", "x"),
            ("age", "prepay", ""),
            ("age", "default", ""),
        ],
        np.array([-4.0, 3.0, 1.0, -2.0, -6.0]),
    ),
    joint_cov=np.diag([4.0, 1, 1, 1, 1]),
    designs={},
    statistics={},
    ages={"prepay": {4: 3}, "default": {4: 4}},
)
CALIBRATION = pd.DataFrame(
    {"group": ["1", "2", "3"], "rows": [500, 500, 99], "actual_rate": [0.01, 0.04, 0.5]}
).assign(sample="in sample", cause="default", by="decile", predicted_rate=[0.02, 0.03, 0.4])


def new_axes():
    return Figure().subplots()


def test_one_fit_a_list_and_a_dict_make_the_same_table():
    table = hazards.table(FIT)
    assert table == hazards.table([FIT]) == hazards.table({"Model 1": FIT})
    assert table.title == "Estimates of prepayment and default"
    assert str(table) == table.to_text()
    assert ["X", "-4.000", "1.000"] in [line.split() for line in str(table).splitlines()]


def test_truth_is_a_dict_a_series_or_a_frame():
    frame = pd.DataFrame({"equation": ["default"], "term": ["ltv"], "value": [2.5]})
    forms = ({("default", "ltv"): 2.5}, frame, frame.set_index(["equation", "term"])["value"])
    for truth in forms:
        assert hazards.table(FIT, truth=truth).body[0][:2] == ("LTV", Number(2.5))


@pytest.mark.parametrize(
    ("fits", "options", "message"),
    [
        ({"Cox": FIT.tidy()}, {}, "Cox is a DataFrame, not a fit"),
        (FIT, {"digits": 2.5}, "digits is 2.5"),
        (FIT, {"truth": {"ltv": 1}}, "by equation and term"),
        (FIT, {"truth": FIT.tidy()}, "by equation and term"),
    ],
)
def test_bad_tables_are_refused(fits, options, message):
    with pytest.raises(hazards.InputError, match=message):
        hazards.table(fits, **options)


def test_a_file_holds_what_is_returned(tmp_path):
    table, path = hazards.table(FIT, title=AWKWARD), tmp_path / "table"
    for write in (table.to_text, table.to_markdown, table.to_html, table.to_latex, table.to_csv):
        assert write(str(path)) == path.read_text("utf-8-sig")
    for write in (table.to_word, table.to_excel):
        assert write(path) == path.read_bytes() == write()


def test_text_stays_text_in_jupyter():
    fit = replace(FIT, warnings=(AWKWARD,), left_out={AWKWARD: 3})
    table = hazards.table({AWKWARD: fit}, title=AWKWARD, labels={"x": AWKWARD})
    for shown, times in ((fit, 2), (table, 5)):
        page = html.fromstring(shown._repr_html_())
        assert not page.xpath("//script")
        assert page.text_content().count(AWKWARD) == times


def test_html_cuts_a_table_of_wide_columns_sooner():
    def pieces(value):
        header = (("", *(Span(f"M{k}", 2) for k in range(5))),)
        table = Table("Wide", header, (("x", *[Number(value)] * 10),))
        return html.fromstring(table.to_html()).xpath("//table")

    assert [len(pieces(value)) for value in (1, 1e9, 1e14)] == [1, 2, 3]


def test_coefficients_have_95_percent_intervals_and_are_hollow_across_zero():
    axes = hazards.plot_coefficients(FIT, truth={("default", "x"): 0.5}, ax=new_axes())
    labels = [label.get_text() for label in axes.get_yticklabels()]
    assert labels == ["Prepayment: X", "Default: LTV", "Default: X"]
    bars, points, truth = axes.collections
    ends = [bar[:, 0] for bar in bars.get_segments()]
    assert_allclose(ends, [[-7.92, -0.08], [1.04, 4.96], [-0.96, 2.96]], atol=1e-3)  # ± 1.96 se
    assert points.get_offsets().tolist() == [[-4, 0], [3, 1], [1, 2]]
    assert (points.get_facecolors() == 1).all(axis=1).tolist() == [False, False, True]
    assert truth.get_segments()[0].mean(axis=0).tolist() == [0.5, 2]


def test_calibration_is_in_percent_without_thin_groups():
    axes = hazards.plot_calibration(CALIBRATION, cause="default", ax=new_axes())
    assert_allclose([line.get_ydata() for line in axes.lines], [[1, 4], [2, 3]])
    with pytest.raises(hazards.InputError, match="no grouping 'age'"):
        hazards.plot_calibration(CALIBRATION, by="age")


@pytest.mark.draws
def test_plots_use_pyplot_only_without_axes_and_change_no_setting():
    curve = pd.DataFrame({AWKWARD: [AWKWARD, None], "age": 1, "at_risk": 200}).assign(
        prepay_hazard=0.1, prepaid=0.1, surviving=0.9
    )
    plots = [
        (hazards.plot_coefficients, {AWKWARD: FIT, "B": FIT}, {"labels": {"x": AWKWARD}}),
        (hazards.plot_baselines, FIT, {}),
        (hazards.plot_hazards, curve, {}),
        (hazards.plot_incidence, curve, {}),
        (hazards.plot_calibration, CALIBRATION, {"cause": "default"}),
    ]
    pyplot.switch_backend("agg")
    settings = dict(matplotlib.rcParams)
    for plot, data, options in plots:
        axes = new_axes()
        assert plot(data, ax=axes, **options) is axes
        assert len(axes.get_legend().get_texts()) == 2
        axes.figure.draw_without_rendering()  # mathtext would refuse the awkward text
        assert not pyplot.get_fignums()
        figure = plot(data, **options).figure
        assert pyplot.get_fignums() == [figure.number]
        pyplot.close(figure)
    assert dict(matplotlib.rcParams) == settings
