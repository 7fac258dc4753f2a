"""Writing a first study file: the template, or a proposal from a folder of downloads."""

from importlib import resources
from pathlib import Path

from hazards.errors import InputError
from pipelines.running.console import Console


def write_study(study: Path, folder: Path | None, console: Console) -> None:
    if study.is_dir():
        study, folder = study / "study.toml" if folder else Path("study.toml"), folder or study
    if study.exists():
        other = f"hazards init my.toml{f' --from {folder}' if folder else ''}"
        raise InputError(f"{study} already exists. Name another file, as in: {other}")
    if folder is None:
        content = resources.files("pipelines.study").joinpath("template.toml").read_bytes()
        advice = "Point it at your files"
    else:
        content = _proposed(folder, study.parent, console).encode()
        advice = "Read it"
    study.parent.mkdir(parents=True, exist_ok=True)
    study.write_bytes(content)
    console.say(f"Wrote {study}. {advice}, then: hazards check {study}")


def _proposed(folder: Path, home: Path, console: Console) -> str:
    from pipelines.commands.proposing.choosing import propose
    from pipelines.commands.proposing.writing import relative, study_text, unused_files, warnings_of

    proposal = propose(folder)
    used = [proposal.loans, proposal.payments, proposal.rate]
    used += [*proposal.house_prices, *proposal.series.values()]
    projected = [proposal.fit, proposal.scenarios, proposal.history]
    if proposal.is_tape and proposal.scenarios:
        used, projected = [*used, *projected], []
    for item in filter(None, used):
        console.say(f"Used: {relative(item.path, home)}, as {item.what}.")
    for item in filter(None, projected):
        console.say(f"Proposed in a comment: {relative(item.path, home)}, as {item.what}.")
    for line in unused_files(proposal, home):
        console.say(line)
    if not any(used):
        raise InputError(
            f"{folder} holds no loans, series or sales that can be used as they stand. "
            "Name another folder, or start from the template: hazards init my.toml"
        )
    for warning in warnings_of(proposal):
        console.warn(warning)
    return study_text(proposal, home)
