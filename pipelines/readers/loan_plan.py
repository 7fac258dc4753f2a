"""From the surveys of a study's loan files to a plan for reading each."""

from difflib import get_close_matches
from typing import Any

from hazards.errors import InputError, listing, suggestion
from hazards.panel.loan_table import FIELDS, LONGEST_TERM_YEARS, SOURCES
from pipelines.readers.loan_columns import AMOUNTS
from pipelines.readers.loan_survey import FRACTIONS, accounting_notes
from pipelines.readers.values.cells import counted, quoted
from pipelines.readers.values.dates import decide_order
from pipelines.readers.values.fractions import decide_units
from pipelines.readers.values.numbers import decide_mark
from pipelines.readers.values.states import holds_states, postal_code
from pipelines.study.loans import Loans, NewLoans

Json = dict[str, Any]


def plan_loans(surveys: list[Json], spec: Loans) -> list[Json]:
    """One plan a file. Units, decimal mark and date order rest on that file alone.

    Only the further columns, and whether each is a number, text or a state, are shared.
    """
    names = [name for survey in surveys for name, _ in survey["positions"] if name not in FIELDS]
    for name in spec.types:
        if name not in names and not isinstance(spec, NewLoans):
            raise InputError(
                f"loans.types.{name} names none of the loans' further columns. "
                f"{suggestion(name, names)}"
            )
    kinds = {
        name: _kind(name, [s["columns"][name] for s in surveys if name in s["columns"]], spec)
        for name in dict.fromkeys(names)
    }
    return [_plan(survey, kinds, spec) for survey in surveys]


def _kind(name: str, evidence: list[Json], spec: Loans) -> str:
    if isinstance(spec, NewLoans) and name in spec.kinds:
        return spec.kinds[name]
    stated = spec.types.get(name)
    if stated == "number" or (name in AMOUNTS and stated is None):
        return "number"
    if all(column["labels"] is not None for column in evidence) and holds_states(
        name, {label for column in evidence for label in column["labels"]}
    ):
        return "state"
    numbers, words, codes = (
        sum(column[kind] for column in evidence) for kind in ("numbers", "words", "codes")
    )
    return "text" if stated or codes or (words and words >= numbers) else "number"


def _plan(survey: Json, kinds: dict[str, str], spec: Loans) -> Json:
    file, columns = survey["file"], survey["columns"]
    numeric = {name: col for name, col in columns.items() if kinds.get(name, "number") == "number"}
    marks = [column["marks"] for column in numeric.values()]
    decimal = spec.decimal or decide_mark(marks, survey["delimiter"], file, "loans")
    day_first, date_notes = decide_order(survey["dates"].values(), spec.day_first, file, "loans")
    plan: Json = {
        "positions": dict(survey["positions"]),
        "kinds": [[name, kind] for name, kind in kinds.items()],
        "decimal": decimal,
        "day_first": day_first,
        "units": {},
        "notes": [*survey["notes"], *date_notes, *accounting_notes(file, numeric)],
        "warnings": list(survey["warnings"]),
    }
    if decimal == ",":
        plan["notes"].append(f"{file}: numbers have a decimal comma.")
    _plan_units(plan, survey, spec)
    for name, sources in SOURCES.items():
        wanting = name not in columns or columns[name]["missing"]
        if wanting and all(source in columns for source in sources):
            where = ", where it is missing," if name in columns else ""
            plan["notes"].append(f"{file}: {name}{where} comes from {' and '.join(sources)}.")
    if survey["open_ended"]:
        plan["warnings"].append(
            f"{file}: no end_date on {counted(survey['open_ended'], 'loan')}. Leaving out loans "
            "that are still active biases every hazard upward: give them the last date observed."
        )
    if all(any(dates[order] for dates in survey["dates"].values()) for order in ("day", "month")):
        plan["warnings"].append(
            f"{file}: some dates have the day first and some the month, so those such as "
            "3/4/2006 may be misread. Write them all one way."
        )
    if "first_observed" not in plan["positions"]:
        plan["warnings"] += [
            f"{file}: {name} is a covariate. If it dates late entry, name it first_observed."
            for name in get_close_matches("first_observed", columns, cutoff=0.75)
        ]
    _describe_columns(plan, survey, kinds, spec)
    return plan


def _plan_units(plan: Json, survey: Json, spec: Loans) -> None:
    file, columns = survey["file"], survey["columns"]
    for name in (name for name in FRACTIONS if name in columns):
        votes = columns[name]["votes"][plan["decimal"]]
        units = plan["units"][name] = getattr(spec.units, name) or decide_units(votes)
        plan["notes"].append(
            f"{file}: {name} is in {'percent' if units == 'percent' else 'decimals'}."
        )
        if any(votes.values()) and units != decide_units(votes):
            plan["warnings"].append(
                f'{file}: loans.units.{name} is "{units}", but most values look otherwise.'
            )
    if "term_months" in columns:
        votes = columns["term_months"]["votes"][plan["decimal"]]
        if spec.units.term_months is None and votes["years"] > votes["months"]:
            raise InputError(
                f"{file}: most values of term_months are {LONGEST_TERM_YEARS} or less, which "
                'looks like years. Set loans.units.term_months = "years" or "months".'
            )
        if spec.units.term_months == "years":
            plan["notes"].append(f"{file}: term_months is in years.")


def _describe_columns(plan: Json, survey: Json, kinds: dict[str, str], spec: Loans) -> None:
    file, notes, warnings = survey["file"], plan["notes"], plan["warnings"]
    for kind, words in (("number", "numbers"), ("text", "text"), ("state", "US states")):
        if names := [name for name in kinds if kinds[name] == kind and name in survey["columns"]]:
            notes.append(f"{file}: read as {words}: {listing(names, most=40)}.")
    for name, kind in kinds.items():
        column = survey["columns"].get(name)
        if column is None:
            warnings.append(f"{file} has no column {name}, so it is missing for these loans.")
        elif kind == "state":
            if others := [quoted(label) for label in column["labels"] if not postal_code(label)]:
                warnings.append(
                    f"{file}: {name} has values that are not states: {listing(others)}."
                )
        elif kind == "number" and column["percents"]:
            notes.append(f"{file}: {name} keeps its own units, so 45% is 45.")
            if column["percents"] < column["numbers"]:
                warnings.append(
                    f"{file}: only some values of {name} have a percent sign. "
                    "Check that the others are in percent too."
                )
        elif kind == "text" and name not in spec.types and not isinstance(spec, NewLoans):
            if column["codes"]:
                notes.append(f"{file}: {name} is text because it has leading zeros or long codes.")
            elif column["numbers"] or 2 * column["measures"] > column["words"]:
                warnings.append(
                    f"{file}: {name} mixes numbers and words and is read as text. "
                    f'Set loans.types.{name} = "text" or "number" to say which it is.'
                )
