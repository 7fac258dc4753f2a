"""A proposal as a commented study file."""

import os
import re
import textwrap
from pathlib import Path

from hazards.data.quarters import quarter_label
from hazards.projection.options import FEDERAL_RESERVE
from pipelines.commands.proposing.choosing import Proposal
from pipelines.commands.proposing.downloads import Download

_VARIANCE = (
    "variance = { A = 0.0, B = 0.0025, C = 0.0 }  "
    "# assumed: one house strays 10% a year from the index"
)
_PANEL_LINES = (
    "events = { prepaid = [1], defaulted = [2] }  # assumed: files differ on these codes",
    "",
    "# [models.mle]",
    '# estimator = "mle"',
    '# prepay = "COLUMN + COLUMN"',
    '# default = "COLUMN + COLUMN"',
)


def study_text(proposal: Proposal, home: Path) -> str:
    """The study, with paths relative to the folder `home`."""

    def section(title: str, item: Download, *lines: str) -> list[str]:
        key = "sales" if item.kind == "sales" else "path"
        keys = [f"{key} = {toml_string(relative(item.path, home))}"]
        if item.path in proposal.by:
            keys.append(f"by = {toml_string(proposal.by[item.path])}")
        if item.path in proposal.area:
            keys.append(f"area = {toml_string(proposal.area[item.path])}")
        if item.columns:
            pairs = (f"{ours} = {toml_string(theirs)}" for ours, theirs in item.columns.items())
            keys.append(f"columns = {{ {', '.join(pairs)} }}")
        span = " to ".join(map(quarter_label, item.quarters or ()))
        about = f"Read as {item.what}{', ' if span else ''}{span}."
        return ["", *_comment(about), f"[{title}]", *keys, *lines]

    lines = [*_comment("Proposed by `hazards init`. Paths are relative to this file."), "seed = 1"]
    loans = proposal.loans
    if loans and loans.kind == "panel":
        other = "month" if loans.period == "quarter" else "quarter"
        period = f'period = "{loans.period}"  # assumed: the unit of age, or "{other}"'
        start = [f"start = {toml_string(loans.start)}"] if loans.start else []
        lines += section("panel", loans, *start, period, *_PANEL_LINES)
    elif loans and loans.as_of:
        lines += section("loans", loans, f'as_of = "{loans.as_of}"  # assumed')
    elif loans:
        layout = [] if loans.kind == "table" else [f'format = "{loans.kind}"']
        lines += section("loans", loans, *layout, *(line for _, line in _limits(proposal)))
    if proposal.payments:
        lines += section("loans.history", proposal.payments)
    if proposal.rate:
        lines += section("market.rate", proposal.rate)
    for depth, index in enumerate(proposal.house_prices):
        assumed = [] if depth or index.kind == "sales" else [_VARIANCE]
        lines += section("market.house_prices" + ".fallback" * depth, index, *assumed)
    for name, series in proposal.series.items():
        lines += section(f"market.series.{name}", series)
    if proposal.is_tape:
        lines += _tape_projection(proposal, home)
    elif loans and proposal.rate and proposal.house_prices:
        further = " + unemploy" if "unemploy" in proposal.series else ""
        lines += [
            "",
            *_comment("A first model. Any series above, or column of the loans, can be a term."),
            "[models.mle]",
            'estimator = "mle"',
            f'prepay = "poption + pneq + ltv{further}"',
            f'default = "pneq + ltv{further}"',
            "",
            *_comment("A model for forecasts. It suits itself to the loans, and prints its terms."),
            "[models.forecast]",
            'estimator = "mle"',
            'preset = "forecast"',
        ]
        if proposal.payments or loans.kind in ("freddie", "fannie"):
            lines += [
                "",
                *_comment("A model that starts each loan in its own payment state. Uncomment it."),
                "# [models.states]",
                '# estimator = "multistate"',
                '# preset = "forecast"',
            ]
    if proposal.scenarios and proposal.history and not proposal.is_tape:
        path = toml_string(relative(proposal.scenarios.path, home))
        history = toml_string(relative(proposal.history.path, home))
        lines += [
            "",
            *_comment("A stress test. Put in your own severity and discount rate, and uncomment."),
            "# [projections.stress]",
            '# model = "forecast"',
            '# loans = "active"',
            f"# scenarios = {{ path = {path}, history = {history} }}",
            '# quarters = "lifetime"',
            "# by_loan = true",
            '# by = ["vintage", "ltv_group"]',
            "# severity = 0.3",
            "# discount_rate = 0.05",
        ]
    for remark in (*warnings_of(proposal), *unused_files(proposal, home)):
        lines += ["", *_comment(remark)]
    return "\n".join(lines) + "\n"


def _tape_projection(proposal: Proposal, home: Path) -> list[str]:
    """It is a comment if the folder lacks the model, or the paths of the market."""
    fit, scenarios, history = proposal.fit, proposal.scenarios, proposal.history
    model = relative(fit.path, home) if fit else FEDERAL_RESERVE
    files = ["fed_*.csv", "fed_historic.csv"]
    if scenarios and history:
        files = [relative(item.path, home) for item in (scenarios, history)]
    keys = [
        "[projections.book]",
        f"model = {toml_string(model)}",
        'loans = "active"',
        'quarters = "lifetime"',
        "by_loan = true",
        'discount_rate = "note_rate"',
        *["severity = 0.3  # assumed: put in your own"] * bool(fit),
        "scenarios = {{ path = {}, history = {} }}".format(*map(toml_string, files)),
    ]
    about = "Each loan's expected loss. The model is a saved fit, or the Federal Reserve's."
    return ["", *_comment(about), *(key if scenarios else f"# {key}" for key in keys)]


def warnings_of(proposal: Proposal) -> list[str]:
    """What the reader has to add or decide."""
    if proposal.loans and proposal.loans.kind == "panel":
        return ["Check the panel's period and events, and name its columns in a model."]
    needs = {
        "loans": proposal.loans,
        "market.rate": proposal.rate,
        "market.house_prices": proposal.house_prices,
    }
    found = [f"No file serves as [{key}], which a model needs." for key in needs if not needs[key]]
    if proposal.loans and proposal.is_tape:
        tape = proposal.loans
        found = [f"Check loans.as_of: {tape.as_of} is taken from {tape.dated_by}."]
        if not proposal.scenarios:
            found.append("Add the Federal Reserve's scenarios, and uncomment the projection.")
    if proposal.problem:
        found.append(f"The loans cannot be read yet. {proposal.problem}")
    return found + [why for why, _ in _limits(proposal)]


def unused_files(proposal: Proposal, home: Path) -> list[str]:
    unused = sorted(proposal.unused.items())
    return [f"Not used: {relative(path, home)}. {why}" for path, why in unused]


def relative(path: Path, home: Path) -> str:
    try:
        return Path(os.path.relpath(path, home.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.as_posix()


def toml_string(text: str) -> str:
    r"""
    >>> print(toml_string('a "b"\\c\n'))
    "a \"b\"\\c\u000a"
    """
    escaped = re.sub(r'["\\]', r"\\\g<0>", text)
    return '"' + re.sub(r"[\x00-\x1f\x7f]", lambda m: f"\\u{ord(m[0]):04x}", escaped) + '"'


def _limits(proposal: Proposal) -> list[tuple[str, str]]:
    """Keys of `[loans]` that keep the loans within the rate and the index, each with its reason."""
    spans = [
        (item.quarters, proposal.span[0 if item.kind == "house_prices" else 1])
        for item in (proposal.rate, *proposal.house_prices)
        if item and item.quarters and proposal.span and not proposal.is_tape
    ]
    limits = []
    if late := [first for (first, _), needed in spans if first > needed]:
        year = -(-max(late) // 4)
        why = f"The rate or the index starts late, so loans.where keeps vintages from {year}."
        limits.append((why, f'where = "vintage >= {year}"'))
    if early := [last for (_, last), _ in spans if last < proposal.span[2]]:
        end = quarter_label(min(early))
        why = f"The rate or the index ends in {end}, so loans.censor_at stops the loans there."
        limits.append((why, f'censor_at = "{end}"'))
    return limits


def _comment(text: str) -> list[str]:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return [f"# {line}" for line in textwrap.wrap(printable, 98, break_on_hyphens=False)]
