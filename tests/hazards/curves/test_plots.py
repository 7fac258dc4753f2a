import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hazards
from hazards.curves.incidence import cumulative_incidence, survival_curves
from hazards.curves.plots import hazard_figure, incidence_figure, survival_figure
from hazards.errors import InputError
from hazards.reporting.plots.style import line_style
from pipelines.exhibits.pictures import save_figure

COUNTS = pd.DataFrame(
    [
        ("low", "CA", 1, 100, 10, 0),
        ("low", "TX", 1, 300, 10, 4),
        ("low", "TX", 2, 200, 20, 2),
        ("low", "TX", 4, 100, 8, 0),
        ("low", "TX", 5, 50, 1, 0),
        ("low", "TX", 6, 2, 1, 0),
    ],
    columns=["group", "state", "age", "at_risk", "prepaid", "defaulted"],
)
POOLED = COUNTS.drop(columns="state").groupby(["group", "age"], as_index=False).sum()
HAZARDS = POOLED.eval("prepay_hazard = prepaid / at_risk\ndefault_hazard = defaulted / at_risk")


def test_thin_ages_are_set_apart():
    figure = hazard_figure(HAZARDS, "prepay", ["Simulated data"])
    rates, at_risk = figure.axes
    assert_allclose(rates.lines[0].get_ydata(), [5, 10, np.nan, 8, np.nan, np.nan])
    assert_allclose(at_risk.lines[0].get_ydata(), [400, 200, np.nan, 100, 50, 2])
    top = rates.get_ylim()[1]
    assert 10 < top < 12
    assert [c.get_offsets().tolist() for c in rates.collections] == [[[5, 2]], [[6, top]]]
    for words in ("fewer than 100 loans", "above the scale", "Simulated data"):
        assert words in figure.get_supxlabel()


def test_a_small_study_is_drawn_in_full():
    rates = hazard_figure(HAZARDS.iloc[-2:, 1:], "prepay").axes[0]
    assert rates.collections[0].get_offsets().tolist() == [[5, 2], [6, 50]]
    assert hazard_figure(HAZARDS.iloc[-2:, 1:], "default").axes[0].get_ylim()[1] > 0


def test_curves_are_drawn_in_percent_from_the_start():
    survival = survival_figure(survival_curves(COUNTS, ["group"]))
    assert_allclose(
        [a.lines[0].get_ydata()[:2] for a in survival.axes], [[100, 94], [100, 95], [100, 99]]
    )
    incidence = incidence_figure(cumulative_incidence(COUNTS, ["group"]))
    assert_allclose(
        [a.lines[0].get_ydata()[:3] for a in incidence.axes], [[0, 5, 14.4], [0, 1, 1.94]]
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.draws
def test_text_stays_text_and_bytes_repeat_whatever_the_settings(tmp_path, monkeypatch):
    names = [r"$\nope$", "_hidden", "Москва 東"]
    counts = pd.concat([HAZARDS.assign(group=name) for name in names])

    def saved(folder):
        figure = hazard_figure(counts, "default", [r"$\nope$"])
        shown = [text.get_text() for text in figure.legends[0].get_texts()]
        assert shown == [*names[:2], "Москва [U+6771]"]
        return [path.read_bytes() for path in save_figure(figure, tmp_path / folder, "rates")]

    png, pdf = saved("first")
    assert png.startswith(b"\x89PNG")
    assert pdf.startswith(b"%PDF")
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "86400")
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        assert saved("second") == [png, pdf]


def test_every_state_can_have_its_own_line():
    assert len({str(line_style(position)) for position in range(56)}) == 56


def test_bad_requests_are_refused():
    with pytest.raises(InputError, match="Did you mean prepay"):
        hazards.plot_hazards(HAZARDS, cause="prepaid")
    with pytest.raises(InputError, match="no loans at risk"):
        hazards.plot_hazards(HAZARDS[:0])
    with pytest.raises(InputError, match="two rows for one age"):
        hazards.plot_hazards(pd.concat([HAZARDS, HAZARDS]))
    with pytest.raises(InputError, match="what incidence returns"):
        hazards.plot_incidence(HAZARDS)  # its `prepaid` are counts, not shares
    with pytest.raises(InputError, match="57 groups"):
        hazards.plot_hazards(pd.concat([HAZARDS.assign(group=k) for k in range(57)]))
