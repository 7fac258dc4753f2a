"""What a stage works with while it builds its output."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hazards.errors import InputError
from pipelines.running.background import Background
from pipelines.running.inputs import Inputs
from pipelines.running.keys import Keys
from pipelines.running.listing import Files
from pipelines.running.parts import REPORTS, Job, Part, Parts
from pipelines.running.process import release_memory


class Build:
    """A stage's inputs, and the parts, ledger, notes and warnings that it collects.

    A part is a call of a plain function, and its key is a hash of the arguments. So it cannot
    read what its key leaves out. Hand it `inputs`, or less where that saves real work.
    """

    def __init__(self, inputs: Inputs, parts: Parts, keys: Keys, background: Background) -> None:
        self.inputs, self.study, self.upstream = inputs, inputs.study, inputs.upstream
        self.hash_input, self.input_hashes = keys.hash_input, dict(keys.inputs)
        self.kept: list[Part] = []
        self.files: Files = {}
        self.ledger: Counter[str] = Counter()
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._parts, self._keys, self._background = parts, keys, background

    @property
    def staging(self) -> Path:
        """The folder in which each part's own folder lies while it is written."""
        return self._parts.staging

    def make(self, name: str, write: Callable[..., Any], *arguments: Any) -> Part:
        """Keep a part. Unless it exists already, `write(*arguments, folder)` makes it."""
        release_memory()
        return self._keep(self._parts.make(self._job(name, write, arguments), self._background))

    def make_each(
        self,
        write: Callable[..., Any],
        arguments: Mapping[str, Sequence[Any]],
        *,
        in_pieces: bool = False,
        vet: Callable[[Part], None] | None = None,
    ) -> list[Part]:
        """Keep a part for each name, made on the workers. `Parts` explains `in_pieces`.

        `vet` sees each part as soon as it is stored or found. It may raise, and the part stays.
        """
        jobs = [self._job(name, write, own) for name, own in arguments.items()]
        make = self._parts.make_in_pieces if in_pieces else self._parts.make
        vetted = partial(_vetted, make, vet)
        return [self._keep(part) for part in self.inputs.map(vetted, jobs)]

    def _job(self, name: str, write: Callable[..., Any], arguments: Sequence[Any]) -> Job:
        return Job(name, self._keys.of_call(write, arguments), partial(write, *arguments))

    def _keep(self, part: Part) -> Part:
        if twice := self.files.keys() & part.files.keys():
            raise written_twice(min(twice, key=lambda file: (not file.startswith(REPORTS), file)))
        self.kept.append(part)
        self.files.update(part.files)
        return part


def _vetted(make: Callable[[Job], Part], vet: Callable[[Part], None] | None, job: Job) -> Part:
    part = make(job)
    if vet:
        vet(part)
    return part


def written_twice(file: str) -> InputError:
    return InputError(
        f"Two of the study's outputs would be called {file.removeprefix(f'{REPORTS}/')}. Rename "
        "the table, model, projection or back-test that it is named after."
    )
