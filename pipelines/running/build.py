"""What a stage works with while it builds its output."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from hazards.workers import Workers
from pipelines.running.console import Console
from pipelines.running.files import InputHashes
from pipelines.running.parts import Part, Parts
from pipelines.running.process import release_memory
from pipelines.running.store import Output
from pipelines.study.whole import Study

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass
class Build:
    """A stage's view of the run. It collects the stage's parts, ledger, notes and warnings.

    `settings` is the stage's share of the study, with each path replaced by its files' hashes.
    """

    stage: str
    study: Study
    settings: dict[str, Any]
    upstream: Mapping[str, Output]
    parts: Parts
    workers: Workers
    console: Console
    hash_input: InputHashes
    kept: list[Part] = field(default_factory=list)
    ledger: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Run a function of one partition on the workers, behind a progress bar."""
        return self.console.track(self.workers.map(function, items), len(items), self.stage)

    def keep(self, part: Part) -> Any:
        """Add a part to the stage's output, and return its summary."""
        self.kept.append(part)
        return part.summary

    def write(self, name: str, write: Callable[[Path], Any], inputs: Any = None) -> Any:
        """Make and keep a part. Without `inputs`, it depends on all that the stage depends on."""
        if inputs is None:
            inputs = [self.settings, [output.digest for output in self.upstream.values()]]
        release_memory()
        return self.keep(self.parts.make(name, inputs, write))
