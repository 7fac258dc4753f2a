"""The score test that a term's effect does not change with age."""

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd
from scipy import special

from hazards.compute.arrays import FloatArray
from hazards.data.partitions import PartitionedPanel
from hazards.estimators.mle import joint
from hazards.estimators.mle.blocks import CONSTANT, Specification, make_block, trend_of
from hazards.estimators.mle.covariance import covariance_of
from hazards.estimators.mle.layout import Layout
from hazards.estimators.mle.maximum import independent
from hazards.fitting.ages import CentredByAge, centred_by_age
from hazards.fitting.driver import likelihood_of
from hazards.fitting.identification import EmptyLevels
from hazards.fitting.newton import invert
from hazards.results.hypotheses import whole_term

ALL_TERMS = "(all)"
_COLUMNS = ["equation", "term", "statistic", "df", "p_value"]


def proportionality_tests(
    panel: PartitionedPanel,
    spec: Specification,
    empty: EmptyLevels,
    fitted: Layout,
    theta: FloatArray,
    covariance: str,
) -> pd.DataFrame:
    """For each term, and for each equation, the test that its product with age adds nothing.

    The statistic is `u' inv(V) u`, with `u` the products' efficient score and `V` its variance:
    Grambsch and Therneau (1994), with age untransformed. A category's or a spline's columns are
    tested together. Products that the model already has are passed over. A smooth baseline may
    lack a straight line in age, which is then partialled out, so that no term's origin matters.
    """
    trends = {
        cause: [term for term in design.terms if term not in empty.terms[cause]]
        for cause, design in spec.designs.items()
    }
    nuisance = [CONSTANT] if spec.baseline else []
    for design in centred_by_age(panel, spec.designs, spec.required).values() if nuisance else ():
        if isinstance(design, CentredByAge):
            spec = replace(spec, typical={**spec.typical, **design.typical})
    spec = replace(spec, trends={cause: [*own, *nuisance] for cause, own in trends.items()})
    with panel.workers.keep(partial(make_block, spec), panel.partitions) as blocks:
        layout = Layout.of(spec, blocks.summaries, empty.terms)
        place = {label: k for k, label in enumerate(layout.labels)}
        old = [place[label] for label in fitted.labels]
        point, free = np.zeros(layout.size), np.zeros(layout.size, dtype=bool)
        point[old], free[old] = theta, ~fitted.fixed
        _, gradient, hessian = likelihood_of(blocks, partial(joint.derivatives, layout))(point)

        for cause in trends if nuisance else ():
            line = np.zeros((layout.size, 1))
            line[place["coefficient", cause, trend_of(CONSTANT)]] = 1
            crossed = -hessian.times(line)
            own_information = (line - invert(hessian, free)[1](crossed)).T @ crossed
            if independent(own_information, (line.T @ crossed)[0])[0]:
                free |= line[:, 0] > 0

        # Each product's score, less what the fitted parameters account for.
        tested = [(cause, term) for cause in trends for term in trends[cause]]
        products = np.zeros((layout.size, len(tested)))
        for k, (cause, term) in enumerate(tested):
            products[place["coefficient", cause, trend_of(term)], k] = 1
        crossed = -hessian.times(products)
        efficient = products - invert(hessian, free)[1](crossed)
        information, alone = efficient.T @ crossed, np.diag(products.T @ crossed)
        variance = information
        if covariance != "unadjusted":
            arguments = (covariance, spec, blocks, layout, point)
            variance = covariance_of(efficient.T, np.asarray, *arguments).matrix
    scores = efficient.T @ gradient

    groups: dict[tuple[str, str], list[int]] = {}
    for cause in trends:
        own = [k for k, (equation, _) in enumerate(tested) if equation == cause]
        for k in own:
            groups.setdefault((cause, whole_term(tested[k][1])), []).append(k)
        groups[cause, ALL_TERMS] = own
    rows = []
    for (cause, term), members in groups.items():
        is_new = independent(information[np.ix_(members, members)], alone[members])
        own = list(compress(members, is_new))
        if own:
            statistic = _quadratic_form(scores[own], variance[np.ix_(own, own)])
            rows.append((cause, term, statistic, len(own), special.chdtrc(len(own), statistic)))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _quadratic_form(scores: FloatArray, variance: FloatArray) -> float:
    """NaN if the variance is singular, as it is with fewer clusters than columns."""
    if not independent(variance, np.abs(variance.diagonal())).all():
        return np.nan
    errors = np.sqrt(variance.diagonal())
    ratios = scores / errors
    return float(ratios @ np.linalg.solve(variance / np.outer(errors, errors), ratios))
