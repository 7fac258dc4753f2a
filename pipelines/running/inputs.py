"""What a stage or one of its parts may read: some keys of the study, and some earlier stages."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any, TypeVar, cast

from pipelines.running.console import Console
from pipelines.running.store import Output
from pipelines.study.whole import Study

if TYPE_CHECKING:  # the command line starts without NumPy
    from hazards.compute.workers import Workers

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Inputs:
    """`settings` holds the study's values by dotted key, such as `market.rate`."""

    stage: str
    settings: Mapping[str, Any]
    upstream: Mapping[str, Output]
    workers: "Workers"
    console: Console

    @property
    def study(self) -> Study:
        """The study, less every key that is not among the settings."""
        return cast(Study, _Declared(self.settings))

    def only(self, *, keys: Iterable[str] = (), stages: Iterable[str] = ()) -> "Inputs":
        """Fewer inputs, for a part that need not be made again when the others change."""
        settings = {key: self.settings[key] for key in keys}
        upstream = {stage: self.upstream[stage] for stage in stages if stage in self.upstream}
        return Inputs(self.stage, settings, upstream, self.workers, self.console)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Run a function of one partition on the workers, behind a progress bar."""
        return self.console.track(self.workers.map(function, items), len(items), self.stage)


def value_of(study: Study, key: str) -> Any:
    return reduce(getattr, key.split("."), study)


def settings_of(study: Study, keys: Iterable[str]) -> dict[str, Any]:
    """The values of some keys. A model's label is in `model_labels` alone, so it refits nothing."""
    unlabelled = {name: model.without_label() for name, model in study.models.items()}
    bare = study.model_copy(update={"models": unlabelled})
    return {
        key: value_of(bare if key in ("models", "hazard_models") else study, key) for key in keys
    }


class _Declared:
    def __init__(self, settings: Mapping[str, Any], section: str = "") -> None:
        self._settings, self._section = settings, section

    def __getattr__(self, name: str) -> Any:
        key = self._section + name
        if key in self._settings:
            return self._settings[key]
        if any(declared.startswith(f"{key}.") for declared in self._settings):
            return _Declared(self._settings, f"{key}.")
        # No AttributeError, which a default in getattr() would swallow.
        raise LookupError(f"The study's {key} is read, but no key covers it. Declare it.")
