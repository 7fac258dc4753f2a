"""Checking a saved fit, which may come from anywhere, before any of it is used."""

import ast
from collections.abc import Callable, Container, Hashable, Mapping
from functools import partial
from numbers import Integral, Real
from typing import Any

from hazards.data.ages import CAUSES
from hazards.errors import InputError
from hazards.formulas.parsing import SPLINES, check_columns, factors_of, learning_calls
from hazards.formulas.variables import Variables
from hazards.formulas.width import HIGHEST_DEGREE, MOST_COLUMNS, arguments_of, basis_width
from hazards.results.absorbed import EFFECT_COLUMNS, EFFECTS
from hazards.results.estimates import MOVES, OMITTED, ZERO_HAZARD, Estimates
from hazards.results.multistate import CONSTANT, EXITS, MOVE_COLUMNS, move_name
from hazards.results.stability import QUANTILES, InputSummary
from hazards.results.strata import STRATA, STRATA_COLUMNS
from hazards.results.subdistribution import BASELINE_COLUMNS, BASELINES, FINE_GRAY
from hazards.results.trees import GAIN, GAIN_COLUMNS, Trees, is_sound

FORMAT_VERSION = 3
"""The newest. A fit is saved with the oldest version whose readers cannot mistake it."""

_OLDEST_AGE = 30_000
_LARGEST = 1.7e308
_LEARNT = {
    "bs": {"lower_bound", "upper_bound", "knots"},
    "cr": {"lower_bound", "upper_bound", "knots", "constraints", "cyclic"},
    "cc": {"lower_bound", "upper_bound", "knots", "constraints", "cyclic"},
    "poly": {"alpha", "norms2"},
    "fill": {"median"},
    "center": {"ddof", "center", "scale"},
    "scale": {"ddof", "center", "scale"},
}
_Test = Callable[[Any], bool]


def format_version(fit: Estimates) -> int:
    """Version 2 brought absorbed effects and trees, and 3 the logits, Fine-Gray and strata."""
    if fit.estimator in ("logit", "multistate", FINE_GRAY) or STRATA in fit.details:
        return 3
    return 2 if fit.absorbed or fit.trees else 1


def check_saved(saved: Any) -> None:
    """Refuse anything that `Fit.to_dict` could not have returned."""
    if not isinstance(saved, Mapping) or not {"format_version", "parameters"} <= saved.keys():
        raise InputError("This is no saved fit. Pass what `Fit.to_dict` returned.")
    _require(_is_whole(saved["format_version"]) and saved["format_version"] > 0, "format_version")
    if saved["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"This fit has format version {saved['format_version']}, and this release reads "
            f"up to {FORMAT_VERSION}. Upgrade mortgage-hazards."
        )
    fields: dict[str, _Test] = {
        "estimator": _is_text,
        "covariance": _is_text,
        "parameters": _is_parameter_table,
        "designs": _table_of(_is_design),
        "statistics": _table_of(lambda value: isinstance(value, float) or _is_number(value)),
        "ages": _table_of(_list_of(lambda pair: _list_of(_is_whole)(pair) and len(pair) == 2)),
        "details": _table_of(_is_frame),
        "left_out": _table_of(_is_whole),
        "warnings": _list_of(_is_text),
    }
    for name, test in fields.items():
        _require(test(saved.get(name)), name)
    _require(_list_of(_is_text)(saved.get("notes", ())), "notes")
    _require(_table_of(_is_option)(saved.get("options", {})), "options")

    labels = [tuple(row[:3]) for row in saved["parameters"]["rows"]]
    _require(_is_square(len(labels), saved.get("joint_cov")), "joint_cov")
    _require(_table_of(_is_input_summary)(saved.get("inputs", {})), "inputs")
    _require(_is_text(saved.get("period", "")), "period")
    _require(_table_of(_is_text)(saved.get("variables", {})), "variables")
    Variables.of(saved.get("variables"))
    _require(_list_of(_is_text)(saved.get("time_varying", ())), "time_varying")
    covs = saved.get("one_way_covs", ())
    are_square = _list_of(partial(_is_square, len(labels)))(covs)
    _require(are_square and len(covs) in (0, 3), "one_way_covs")
    is_pair = _list_of(lambda pair: _list_of(_is_text)(pair) and len(pair) == 2)
    _require(is_pair(saved.get("without_errors", ())), "without_errors")
    for name, design in saved["designs"].items():
        _check_design(f"designs.{name}", design)
    if "trees" in saved or saved["estimator"] == "boosted":
        _check_trees(saved)
    _check_strata(saved)
    if saved["estimator"] == FINE_GRAY:
        _check_fine_gray(saved, labels)
    if saved["estimator"] == "multistate" or MOVES in saved["details"]:
        _check_multistate(saved, labels)
    elif saved["ages"] or saved["estimator"] in ("mle", "cox", "spe"):
        _check_hazard_model(saved, labels)


def _is_square(size: int, rows: Any) -> bool:
    is_matrix = _list_of(_list_of(lambda value: value is None or _is_number(value)))(rows)
    return is_matrix and {len(rows), *map(len, rows)} == {size}


def _is_input_summary(own: Any) -> bool:
    fields: dict[str, _Test] = {
        "missing": _is_number,
        "shares": _list_of(_is_number),
        "quantiles": _list_of(_is_number),
        "mean": lambda mean: mean is None or _is_number(mean),
        "levels": _list_of(_is_text),
    }
    if not isinstance(own, Mapping) or own.keys() != fields.keys():
        return False
    if not all(test(own[name]) for name, test in fields.items()):
        return False
    if not own["quantiles"]:
        return len(own["shares"]) == len(own["levels"])
    bins = len(InputSummary(**own).edges) + 1
    return len(own["quantiles"]) == len(QUANTILES) and len(own["shares"]) == bins


def _is_option(value: Any, depth: int = 3) -> bool:
    if isinstance(value, Mapping):
        return _table_of(_is_text)(value)
    if isinstance(value, list | tuple):
        return depth > 0 and all(_is_option(item, depth - 1) for item in value)
    return value is None or isinstance(value, str | bool) or _is_number(value)


def _check_design(place: str, design: Mapping[str, Any]) -> None:
    """The categories and the learnt values must be those of the formula's own parts."""
    factors, levels = factors_of(design["formula"]), design["levels"]
    _require(levels.keys() <= {factor.expr for factor in factors}, f"{place}.levels")
    _require(all(1 < len(set(own)) == len(own) for own in levels.values()), f"{place}.levels")
    check_columns(design["formula"], {factor: len(own) for factor, own in levels.items()})
    calls = {ast.unparse(call): call for call in learning_calls(factors)}
    _require(design["transforms"].keys() == calls.keys(), f"{place}.transforms")
    for name, call in calls.items():
        _require(_is_state_of(call, design["transforms"][name]), f"{place}.transforms")


def _is_state_of(call: ast.Call, state: Mapping[str, Any]) -> bool:
    function = ast.unparse(call.func)
    if function in ("center", "scale") and state.keys() == {"@items"}:  # of a spline's columns
        return _list_of(partial(_is_column_state, call))(state["@items"])
    if function == "poly" and not state:  # raw powers learn nothing
        return len(call.args) > 2 or "raw" in arguments_of(call)
    if state.keys() != _LEARNT[function] or not _holds_numbers(dict(state), depth=4):
        return False
    if function in SPLINES:
        most_knots = basis_width(call) + HIGHEST_DEGREE + 3
        bounds = [state["lower_bound"], state["upper_bound"]]
        knots = state["knots"]
        return all(map(_list_of(_is_number), (bounds, knots))) and len(knots) <= most_knots
    if function == "fill":
        return _is_number(state["median"])
    if function == "poly":
        return all(isinstance(own, Mapping) and "@items" in own for own in state.values())
    values = (own.get("@array") if isinstance(own, Mapping) else own for own in state.values())
    return all(own is None or _is_number(own) or _list_of(_is_number)(own) for own in values)


def _is_column_state(call: ast.Call, pair: Any) -> bool:
    if not isinstance(pair, list | tuple) or len(pair) != 2 or not _is_whole(pair[0]):
        return False
    return isinstance(pair[1], Mapping) and "@items" not in pair[1] and _is_state_of(call, pair[1])


def _holds_numbers(value: Any, depth: int) -> bool:
    """Whether this is learnt state in the form that `design` saves it in."""
    if value is None or isinstance(value, bool) or _is_number(value):
        return True
    if isinstance(value, Mapping):
        if "@items" in value:
            pairs = _list_of(lambda pair: _list_of(_is_number)(pair) and len(pair) == 2)
            return pairs(value["@items"])
        if "@array" in value:
            array = value["@array"]
            is_matrix = _list_of(_list_of(_is_number))(array) and len({*map(len, array)}) == 1
            return is_matrix or _is_number(array) or _list_of(_is_number)(array)
        value = list(value.values())
    is_list = isinstance(value, list | tuple) and depth > 0
    return is_list and all(_holds_numbers(item, depth - 1) for item in value)


def _check_hazard_model(saved: Mapping[str, Any], labels: list[tuple[str, ...]]) -> None:
    """Prediction looks up each term's, age's and type's row among the parameters."""
    causes = saved["designs"].keys()
    has_types = any(kind == "share" for kind, *_ in labels)
    _require(
        bool(causes) and causes <= set(CAUSES) and (len(causes) == 2 or not has_types), "designs"
    )
    _require(saved["ages"].keys() == causes, "ages")
    _require({own for _, own, _ in labels} <= {*causes, ""}, "designs")
    if EFFECTS in saved["details"]:
        _require(_is_effects_table(saved["details"][EFFECTS], causes), f"details.{EFFECTS}")
    _require(
        bool(saved.get("options", {}).get("absorb")) <= (EFFECTS in saved["details"]), "details"
    )
    _require(len(set(labels)) == len(labels), "parameters")
    types = [term for kind, _, term in labels if kind == "share"]
    slopes = ("coefficient", ZERO_HAZARD)
    for cause in causes:
        terms = [term for kind, own, term in labels if kind in slopes and own == cause]
        own_terms = list(saved["designs"][cause]["terms"])
        options = saved.get("options", {})
        # A smooth baseline's terms follow, and the ages hold their sum. A preset may choose one.
        if options.get("baseline") or options.get("preset"):
            terms = terms[: len(own_terms)]
        _require(terms == own_terms, f"designs.{cause}.terms")
        rows = {row for row, label in enumerate(labels) if label[1] == cause}
        rows -= {row for row in rows if labels[row][0] in (*slopes, "location")}
        pairs = saved["ages"][cause]
        known = all(0 <= age <= _OLDEST_AGE and row in rows for age, row in pairs)
        _require(known and 0 < len(dict(pairs)) == len(pairs), f"ages.{cause}")
        for name in types:
            _require({("location", cause, name), ("share", "", name)} <= {*labels}, "parameters")


def _check_multistate(saved: Mapping[str, Any], labels: list[tuple[str, ...]]) -> None:
    """Each move has a design, a constant that serves every age, and a row for each term."""
    table = saved["details"].get(MOVES, {"columns": ()})
    _require(saved["estimator"] == "multistate", "estimator")
    _require(list(table["columns"]) == MOVE_COLUMNS, f"details.{MOVES}")
    pairs = [row[:2] for row in table["rows"]]
    _require(all(map(_list_of(_is_text), pairs)), f"details.{MOVES}")
    moves = [move_name(a, b) for a, b in pairs if a != b and a not in EXITS]
    _require(bool(moves) and sorted(moves) == sorted(saved["designs"]), "designs")
    terms = [(m, term) for m in moves for term in (CONSTANT, *saved["designs"][m]["terms"])]
    _require([label[1:] for label in labels] == terms, "parameters")
    _require({label[0] for label in labels} <= {"coefficient", ZERO_HAZARD, OMITTED}, "parameters")
    _require(saved["ages"].keys() == saved["designs"].keys(), "ages")
    for move, ages in saved["ages"].items():
        constant = terms.index((move, CONSTANT))
        known = all(0 <= age <= _OLDEST_AGE and row == constant for age, row in ages)
        _require(known and bool(ages), f"ages.{move}")


def _check_strata(saved: Mapping[str, Any]) -> None:
    """A stratified Cox model must not be read as if it had one baseline."""
    strata = saved.get("options", {}).get("strata") or []
    _require(_list_of(_is_text)(strata), "options")
    if saved["estimator"] != FINE_GRAY and (strata or STRATA in saved["details"]):
        _require(saved["estimator"] == "cox" and bool(strata), "options")
        _require(_is_by_stratum(saved, STRATA, STRATA_COLUMNS, _is_number), f"details.{STRATA}")


def _check_fine_gray(saved: Mapping[str, Any], labels: list[tuple[str, ...]]) -> None:
    """With `ages` it would pass for a model of cause-specific hazards."""
    _require(not saved["ages"], "ages")
    _require(bool(saved["designs"]) and saved["designs"].keys() <= set(CAUSES), "designs")
    terms = [(cause, term) for cause, own in saved["designs"].items() for term in own["terms"]]
    _require([label[1:] for label in labels] == terms, "parameters")
    _require({label[0] for label in labels} <= {"coefficient", ZERO_HAZARD}, "parameters")
    has_baselines = _is_by_stratum(
        saved, BASELINES, BASELINE_COLUMNS, lambda value: value is None or _is_number(value)
    )
    _require(has_baselines, f"details.{BASELINES}")


def _is_by_stratum(saved: Mapping[str, Any], key: str, columns: list[str], is_value: _Test) -> bool:
    """Whether a table by equation, stratum and age has the same strata in every equation."""
    table = saved["details"].get(key)
    if table is None or list(table["columns"]) != columns or not table["rows"]:
        return False
    strata: dict[str, set[str]] = {cause: set() for cause in saved["designs"]}
    for cause, stratum, age, value, *_ in table["rows"]:
        is_age = _is_whole(age) and 0 <= age <= _OLDEST_AGE
        if not (cause in strata and _is_text(stratum) and is_age and is_value(value)):
            return False
        strata[cause].add(stratum)
    return len(set(map(frozenset, strata.values()))) == 1


def _check_trees(saved: Mapping[str, Any]) -> None:
    """The checksum finds a changed digit. A text is checked in full even if its checksum holds."""
    trees: Any = saved.get("trees")
    _require(saved["estimator"] == "boosted", "estimator")
    _require(_table_of(_table_of(_is_text))(trees), "trees")
    _require(bool(trees) and trees.keys() == saved["designs"].keys() <= set(CAUSES), "trees")
    for cause, own in trees.items():
        inputs = 1 + sum(term != "age" for term in saved["designs"][cause]["terms"])
        text = own.get("text", "")
        _require(own.get("sha256") == Trees(text).checksum, f"trees.{cause}")
        _require(is_sound(text, inputs), f"trees.{cause}")
    _require(not saved["parameters"]["rows"], "parameters")
    _require(_is_whole(saved["statistics"].get("oldest_age")), "statistics")
    _require(saved["details"].keys() == {GAIN}, "details")
    gain = saved["details"][GAIN]
    _require(list(gain["columns"]) == GAIN_COLUMNS and bool(gain["rows"]), f"details.{GAIN}")
    for row in gain["rows"]:
        _require(all(map(_is_text, row[:2])) and all(map(_is_number, row[2:])), f"details.{GAIN}")


def _is_effects_table(table: Mapping[str, Any], causes: Container[str]) -> bool:
    if list(table["columns"]) != EFFECT_COLUMNS:
        return False
    return all(
        all(map(_is_text, row[:3])) and row[0] in causes and _is_number(row[3])
        for row in table["rows"]
    )


def _require(holds: bool, field: str) -> None:
    if not holds:
        raise InputError(
            f"This saved fit is damaged: its {field} is missing, malformed or at odds with the "
            "rest. Fit the model again, or pass what `Fit.to_dict` returned."
        )


def _is_design(design: Any) -> bool:
    return (
        isinstance(design, Mapping)
        and design.keys() == {"formula", "terms", "levels", "transforms"}
        and _is_text(design["formula"])
        and _list_of(_is_text)(design["terms"])
        and len(design["terms"]) <= MOST_COLUMNS
        and _table_of(_list_of(lambda own: own is not None and _is_cell(own)))(design["levels"])
        and _table_of(lambda state: isinstance(state, Mapping))(design["transforms"])
    )


def _is_parameter_table(frame: Any) -> bool:
    return (
        _is_frame(frame)
        and list(frame["columns"]) == ["kind", "equation", "term", "estimate"]
        and all(all(map(_is_text, row[:3])) and _is_number(row[3]) for row in frame["rows"])
    )


def _is_frame(frame: Any) -> bool:
    return (
        isinstance(frame, Mapping)
        and _list_of(_is_text)(frame.get("columns"))
        and _list_of(_list_of(_is_cell))(frame.get("rows"))
        and all(len(row) == len(frame["columns"]) for row in frame["rows"])
    )


def _list_of(test: _Test) -> _Test:
    return lambda value: isinstance(value, list | tuple) and all(map(test, value))


def _table_of(test: _Test) -> _Test:
    return lambda value: (
        isinstance(value, Mapping) and all(map(_is_text, value)) and all(map(test, value.values()))
    )


def _is_cell(value: Any) -> bool:
    return isinstance(value, Hashable) and (not _is_whole(value) or _is_number(value))


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_number(value: Any) -> bool:
    if type(value) is float:  # as every entry of a covariance is; the test below is slow
        return -_LARGEST <= value <= _LARGEST
    is_real = isinstance(value, float | int | Real) and not isinstance(value, bool)
    return is_real and bool(-_LARGEST <= value <= _LARGEST)
