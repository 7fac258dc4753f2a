"""Curves and cells in a study with weights."""

import pandas as pd
import pytest

from pipelines.exhibits.findings import incidence_findings
from tests.pipelines.stages import plain_book as book

CELLS = '[cells]\nby = ["region"]\n'
OTHER = '[models.o]\nestimator = "mle"\nprepay = "poption"\ndefault = "pneq"\n'
FILES = ("cell_hazards", "hazards_by_ltv", "survival_by_ltv", "incidence_by_ltv")
UNWEIGHTED = book.STUDY.replace('weights = "w"', "")


def results(folder, sections, study=book.STUDY, **changed):
    """The CSV files, the report's opening sentence and the SPE's sample."""
    report, data = book.run(folder, "sample", CELLS + sections, study, **changed), folder / "data"
    curves = (data / "study" / "cells" / f"{k}_by_ltv.parquet" for k in ("incidence", "hazards"))
    (finding,) = incidence_findings(*map(pd.read_parquet, curves), "ltv_group")
    sample = pd.read_parquet(data / "study" / "sample" / "sample.parquet")
    return [report(name) for name in FILES], finding, sample


@pytest.fixture(scope="module")
def unweighted(tmp_path_factory):
    return results(tmp_path_factory.mktemp("cells"), "", UNWEIGHTED)


def test_weight_two_is_a_loan_twice_and_a_loan_with_no_weight_is_counted(tmp_path, capsys):
    loans = book.frames()["loans"]
    twice = loans["status"] != "defaulted"
    weighted = loans.assign(w=(1.0 + twice).mask(loans.index == 0))
    found, sentence, _ = results(tmp_path, OTHER, loans=weighted)
    warnings = " ".join(capsys.readouterr().err.split())
    assert "1 loans lack w" in warnings and "without weights, and may be biased: o." in warnings
    copies = loans[twice][1 if twice[0] else 0 :].assign(loan_id=lambda f: f["loan_id"] + " copy")
    expected, plain, _ = results(tmp_path, "", UNWEIGHTED, loans=pd.concat([loans[1:], copies]))
    for one, other in zip(found, expected, strict=True):
        if "upper" in one:  # a loan of weight 2 tells less than two loans do
            widths = [(own.pop("upper") - own.pop("lower")).median() for own in (one, other)]
            assert 1.1 < widths[0] / widths[1] < 2**0.5 + 0.01
        pd.testing.assert_frame_equal(one, other, check_dtype=False)
    assert sentence == f"{plain} Loans are weighted by w."


def test_the_spe_keeps_unweighted_cells(tmp_path, unweighted):
    pd.testing.assert_frame_equal(results(tmp_path, "")[2], unweighted[2])


def test_curves_take_no_side_between_different_weights(tmp_path, unweighted):
    found, sentence, _ = results(tmp_path, OTHER + 'weights = "amount"')
    pd.testing.assert_frame_equal(found[-1], unweighted[0][-1])
    assert "not weighted, since the models name different weights (amount, w)" in sentence
