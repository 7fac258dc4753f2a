"""The notes under a regression table. Options choose all but the warnings of bias."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence

from hazards.errors import InputError, listing
from hazards.formulas.design import level_text
from hazards.formulas.expressions import factors
from hazards.reporting.comparison import Comparison, Fit, equation_label, option_of
from hazards.reporting.maths import joined
from hazards.reporting.options import TableOptions
from hazards.reporting.term_labels import is_basis, own_label, segment_of, term_label, whole_label
from hazards.results.hypotheses import whole_term

BENEATH = {"t": "absolute t-ratio", "se": "standard error", "ci": "95% interval", "p": "p-value"}
SPE_WARNING = (
    "The SPE sees only variation between cells, so its coefficients can be biased. "
    'Check them with estimator = "mle".'
)

# What exp(coefficient) is. An estimator that is not here has no ratios.
_RATIOS = {
    **dict.fromkeys(("spe", "corrected_spe", "mle", "cox"), "hazard ratio"),
    **dict.fromkeys(("logit", "multinomial", "multistate"), "relative risk ratio"),
    "fine_gray": "subdistribution hazard ratio",
}
_OF_RATIOS = {
    "t": "The t-ratio is the coefficient's, and tests a ratio of 1.",
    "se": "A ratio's standard error is the ratio times the coefficient's.",
    "ci": "An interval's ends are the exponentials of the coefficient's.",
    "p": "The p-value tests a ratio of 1.",
}
_RATIOS_IN_INTERACTIONS = (
    "A term that also enters an interaction has its ratio where the other variable is zero, at its "
    "base level or at its spline's lower bound. The interaction's ratio multiplies that one."
)
_NOT_COMPARABLE = (
    "Log-likelihood, AIC and BIC compare only models with the same estimator, rows and weights."
)
_MOST_NAMED = 20
# Of a fit's notes, those that say which rows count and how much are no diagnostics.
_ON_THE_SAMPLE = re.compile(r"^Fitted on a random|are held out\.$|weight halves")
_ON_THE_BASE = re.compile(r"log odds against staying\.$|^No loan stays ")
_ON_BIAS = re.compile(r"\bbias(ed)?\b", re.IGNORECASE)
# Any warning counts as one of bias, unless it is known to be none.
_NO_BIAS = re.compile(r"^One cluster of|too thin to trust|left out for missing values")
_SPE_OWN_WARNING = "The cells see only part"

Headed = Sequence[tuple[str, Fit]]


def table_notes(
    whole: Comparison,
    shown: Comparison,
    dummies: Collection[str],
    levels: Sequence[float],
    options: TableOptions,
) -> tuple[list[str], list[str]]:
    """The table's notes, and the diagnostic notes that it leaves to the report.

    `dummies` are the hidden terms that have a row of effects, and `levels` those of the stars.
    """
    fits = shown.fits
    marks = [f"{'*' * n} p < {level:g}" for n, level in enumerate(levels, start=1)]
    has_likelihood = options.statistics is None or bool(
        {"log_likelihood", "aic", "bic"} & set(options.statistics)
    )
    said = [(heading, note) for heading, fit in fits for note in fit.notes]
    on_bias = [pair for pair in said if warns_of_bias(pair[1])]
    on_sample = [pair for pair in said if _ON_THE_SAMPLE.search(pair[1]) and pair not in on_bias]
    warned = [(heading, warning) for heading, fit in fits for warning in fit_warnings(fit)]
    harmless = [pair for pair in warned if _NO_BIAS.search(pair[1]) and not warns_of_bias(pair[1])]
    standard = {
        "errors": [_errors_note(fits, options)],
        "ratios": _ratio_notes(whole, shown, options.statistic) if options.hazard_ratios else [],
        "stars": [f"Two-sided tests of no effect: {', '.join(marks)}."] if marks else [],
        "bases": [*_base_outcomes(fits), *_base_levels(shown, options.labels)],
        "omitted": _omissions(whole, shown, dummies, options.labels),
        "comparison": [_NOT_COMPARABLE] if has_likelihood and _likelihoods_differ(fits) else [],
        "sample": _by_heading(on_sample),
        "warnings": _by_heading(harmless),
    }
    notes = [note for kind in dict.fromkeys(options.standard_notes) for note in standard[kind]]
    notes += options.notes
    said = [pair for pair in said if not _ON_THE_BASE.search(pair[1])]
    diagnostics = _by_heading(pair for pair in said if pair not in (*on_bias, *on_sample))
    warnings = _by_heading(pair for pair in (*on_bias, *warned) if pair not in harmless)
    unchosen = [kind for kind in ("sample", "warnings") if kind not in options.standard_notes]
    for_the_report = [note for kind in unchosen for note in standard[kind]]
    if options.diagnostics:
        return [*notes, *diagnostics, *warnings], for_the_report
    return [*notes, *warnings], [*for_the_report, *diagnostics]


def fit_warnings(fit: Fit) -> tuple[str, ...]:
    """The fit's warnings. A published SPE always has one on its bias."""
    is_silent = fit.estimator == "spe" and not any(
        warning.startswith(_SPE_OWN_WARNING) for warning in fit.warnings
    )
    return (*fit.warnings, SPE_WARNING) if is_silent else tuple(fit.warnings)


def warns_of_bias(text: str) -> bool:
    """
    >>> warns_of_bias("The estimates may be biased."), warns_of_bias("They are unbiased.")
    (True, False)
    """
    return bool(_ON_BIAS.search(text))


def _by_heading(said: Iterable[tuple[str, str]]) -> list[str]:
    """Each text once, after the headings that it is about."""
    about: dict[str, list[str]] = {}
    for heading, text in said:
        about.setdefault(text, []).append(heading)
    return [joined(joined(*own, between=", "), ": ", text) for text, own in about.items()]


def _by_model(said: Iterable[tuple[str, str]]) -> str:
    """What holds for all models, or else each thing with the headings that it holds in."""
    about: dict[str, list[str]] = {}
    for heading, text in said:
        about.setdefault(text, []).append(heading)
    if len(about) == 1:
        return next(iter(about))
    each = (joined(text, " in ", joined(*own, between=", ")) for text, own in about.items())
    return joined(*each, between="; ")


def _errors_note(fits: Headed, options: TableOptions) -> str:
    def described(covariance: str) -> str:
        kind, by, ways = covariance.partition(" by ")
        names = (own_label(way, options.labels) or way for way in ways.split(" and "))
        return joined(kind, by, joined(*names, between=" and "))

    kinds = _by_model((heading, described(fit.covariance)) for heading, fit in fits)
    opening = f"Beneath each estimate is its {BENEATH[options.statistic]}. Standard errors are "
    return joined(opening, kinds, ".")


def _ratio_notes(whole: Comparison, shown: Comparison, statistic: str) -> list[str]:
    """What the ratios are. A model or a term that has none is refused."""
    kinds = []
    for (heading, fit), columns in zip(shown.fits, shown.columns, strict=True):
        if fit.estimator not in _RATIOS:
            raise InputError(
                f"{heading} is no hazard model, so it has no hazard ratios. Give it a table "
                "without hazard_ratios."
            )
        is_binary = fit.estimator == "logit" and len(columns) == 1
        kinds.append((heading, "odds ratios" if is_binary else f"{_RATIOS[fit.estimator]}s"))
    curved = (
        term
        for term in shown.labels
        if any(is_basis(factor[0]) and not segment_of(*factor) for factor in factors(term))
    )
    if bases := dict.fromkeys(map(whole_term, curved)):
        raise InputError(
            f"The columns of {listing(bases)} have no hazard ratios one by one. Leave them out "
            "with drop, and plot the effect."
        )
    meaning = f". Each is exp(coefficient), for one unit of the term. {_OF_RATIOS[statistic]}"
    notes = [joined("Estimates are ", _by_model(kinds), meaning)]
    if any(len(factors(term)) > 1 for term in whole.labels):
        notes.append(_RATIOS_IN_INTERACTIONS)
    if any(len(fit.types) for _, fit in shown.fits):
        notes.append("Ratios hold within a borrower type. The types' locations are in logs.")
    return notes


def _base_outcomes(fits: Headed) -> list[str]:
    """How to read a multistate model's panels."""
    by_states = [(heading, fit) for heading, fit in fits if fit.estimator == "multistate"]
    said = [(heading, note) for heading, fit in by_states for note in fit.notes]
    blanks = (
        "A move has a blank where it lacks the term: its formula has none, it is too rare for it, "
        "or it never occurs with it. A move that no loan makes is all blank."
    )
    against = _by_heading(pair for pair in said if _ON_THE_BASE.search(pair[1]))
    return [*against, blanks] if by_states else []


def _base_levels(shown: Comparison, labels: Mapping[str, str]) -> list[str]:
    """A note on the level that each category in view is measured against.

    It may differ between equations, since a level without an event cannot be the base.
    """
    in_view = {name for term in shown.labels for name, level in factors(term) if level}
    bases: dict[str, list[tuple[str, str]]] = {}
    for heading, fit in shown.fits:
        for equation, design in getattr(fit, "designs", {}).items():
            fitted = {factor for term in design.terms for factor in factors(term)}
            for name in (name for name in design.levels if name in in_view):
                texts = [level_text(level) for level in design.levels[name]]
                lacking = [text for text in texts if (name, f"T.{text}") not in fitted]
                is_full = any((name, text) in fitted for text in texts)
                if 0 < len(lacking) < len(texts) and not is_full and lacking != ["False"]:
                    place = joined(heading, f" {equation_label(equation).lower()}")
                    base = term_label(f"{name}[T.{lacking[0]}]", labels)
                    bases.setdefault(name, []).append((place, base))
    each = joined(*map(_by_model, bases.values()), between="; ")
    return [joined("Base levels are ", each, ".")] if bases else []


def _omissions(
    whole: Comparison, shown: Comparison, dummies: Collection[str], labels: Mapping[str, str]
) -> list[str]:
    """A note on the terms that the models have and the table does not show."""
    partly_shown = set(map(whole_term, shown.labels))
    hidden = list(
        dict.fromkeys(
            label if whole_term(term) in partly_shown else whole_label(term, labels)
            for term, label in whole.labels.items()
            if term not in shown.labels and term not in dummies
        )
    )
    if len(hidden) > _MOST_NAMED:
        hidden[_MOST_NAMED:] = [f"and {len(hidden) - _MOST_NAMED:,} more"]
    return [joined("Fitted but not shown: ", joined(*hidden, between=", "), ".")] if hidden else []


def _likelihoods_differ(fits: Headed) -> bool:
    kinds = {
        (
            fit.estimator,
            fit.statistics.get("rows"),
            fit.statistics.get("weighted", 0),
            *(str(option_of(fit, key) or "") for key in ("where", "half_life", "strata")),
            *getattr(fit, "causes", ()),
        )
        for _, fit in fits
        if "log_likelihood" in fit.statistics
    }
    return len(kinds) > 1
