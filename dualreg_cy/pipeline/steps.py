"""Pieces of work, and what runs them. The survey driver makes steps, and does not know where they are run."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Literal, Protocol, TypeVar

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.threads import in_threads

Result = TypeVar("Result")
Stage = Literal["load", "downsample", "normals", "features", "register", "adjust", "export"]

_PROGRESS_LABELS = {
    "load": "Loading scans",
    "features": "Preparing scans",
    "register": "Registering pairs",
    "adjust": "Adjusting",
    "export": "Exporting scans",
}


def key_of(kind: str, *inputs: object) -> str:
    return f"{kind}-{hashlib.sha256(repr(inputs).encode(errors='backslashreplace')).hexdigest()[:40]}"


class Store(Protocol):
    """Keeps the results of steps. It may forget any of them."""

    def get(self, step: "Step[Result]") -> Result | None: ...

    def put(self, step: "Step[Result]", result: Result) -> Result: ...

    def discard(self, step: "Step[Any]") -> None: ...


@dataclass(frozen=True, eq=False)
class Step(Generic[Result]):
    """A result, and how to make it: `work` is called with the results of `inputs`. It can be pickled."""

    stage: Stage
    subject: str  # its scan or pair, for people
    key: str  # from `key_of` all that the result depends on
    work: Callable[..., Result]
    inputs: tuple["Step[Any]", ...] = ()
    rough_seconds: float = 0.0  # enough to tell the steps that are worth a task of their own
    uses_up_inputs: bool = False  # nothing else needs their results afterwards
    output: Path | None = None  # the file that it writes

    def result(self, store: Store) -> Result:
        """A result that the store has lost is simply made again."""
        found = store.get(self)
        return store.put(self, self.compute(store)) if found is None else found

    def compute(self, store: Store) -> Result:
        result = self.work(*(step.result(store) for step in self.inputs))
        for step in self.inputs if self.uses_up_inputs else ():
            store.discard(step)
        return result


class Runner(Protocol):
    """Runs steps, and any of their inputs that it does not have: on threads, or as Prefect tasks."""

    @property
    def threads(self) -> int:
        """How many the driver may use for its own work."""

    def run(self, steps: Sequence[Step[Result]]) -> Sequence[Result | Exception]:
        """Each step's result, or what went wrong with it. One failure does not stop the others."""


def all_succeeded(outcomes: Sequence[Result | Exception]) -> list[Result]:
    for outcome in outcomes:
        if isinstance(outcome, Exception):
            raise outcome
    return [outcome for outcome in outcomes if not isinstance(outcome, Exception)]


class ThreadRunner:
    """Gives each step one thread, and keeps in memory only the results that other steps take as inputs."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._results: dict[str, Any] = {}

    def run(self, steps: Sequence[Step[Result]]) -> Sequence[Result | Exception]:
        return in_threads(_PROGRESS_LABELS[steps[0].stage], self._outcome, steps, self.threads) if steps else []

    def _outcome(self, step: Step[Result]) -> Result | Exception:
        try:
            return step.compute(self)
        except (InputError, OSError) as error:
            return error

    def get(self, step: Step[Result]) -> Result | None:
        return self._results.get(step.key)

    def put(self, step: Step[Result], result: Result) -> Result:
        return self._results.setdefault(step.key, result)

    def discard(self, step: Step[Any]) -> None:
        self._results.pop(step.key, None)
