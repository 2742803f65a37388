"""Pieces of work, and what runs them. A driver makes steps, and does not know where they are run."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Literal, Protocol, TypeVar
from weakref import WeakKeyDictionary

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
    """Makes a step's key from its kind and from all that its result depends on."""
    return f"{kind}-{hashlib.sha256(repr(inputs).encode(errors='backslashreplace')).hexdigest()[:40]}"


class StoreError(OSError):
    """A store cannot keep a result, as when its disk is full. It is no fault of the scan that was being worked on."""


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
    key: str  # from `key_of`
    work: Callable[..., Result]
    inputs: tuple["Step[Any]", ...] = ()
    rough_seconds: float = 0.0  # enough to tell the steps that are worth a task of their own
    uses_up_inputs: bool = False  # nothing else needs their results afterwards

    def result(self, store: Store) -> Result:
        """Returns the stored result, and computes it first if the store does not have it."""
        found = store.get(self)
        return store.put(self, self.compute(store)) if found is None else found

    def compute(self, store: Store) -> Result:
        result = self.work(*(step.result(store) for step in self.inputs))
        for step in self.inputs if self.uses_up_inputs else ():
            store.discard(step)
        return result


class MemoryStore:
    """Keeps a step's result for as long as the step itself is in use. It does not look at keys."""

    def __init__(self) -> None:
        self._results: WeakKeyDictionary[Step[Any], Any] = WeakKeyDictionary()

    def get(self, step: Step[Result]) -> Result | None:
        return self._results.get(step)

    def put(self, step: Step[Result], result: Result) -> Result:
        return self._results.setdefault(step, result)

    def discard(self, step: Step[Any]) -> None:
        self._results.pop(step, None)


class Runner(Protocol):
    """Runs steps, and any of their inputs that it does not have: on threads, or as Prefect tasks."""

    @property
    def threads(self) -> int:
        """How many threads the driver may use for its own work."""

    def run(self, steps: Sequence[Step[Result]]) -> Sequence[Result | Exception]:
        """Returns each step's result, or what went wrong with it. One failure does not stop the others."""


def all_succeeded(outcomes: Sequence[Result | Exception]) -> list[Result]:
    """Returns a runner's results, or raises the first failure among them."""
    for outcome in outcomes:
        if isinstance(outcome, Exception):
            raise outcome
    return [outcome for outcome in outcomes if not isinstance(outcome, Exception)]


class ThreadRunner(MemoryStore):
    """Gives each step one thread, and keeps in memory only the results that other steps take as inputs."""

    def __init__(self, threads: int) -> None:
        super().__init__()
        self.threads = threads

    def run(self, steps: Sequence[Step[Result]]) -> Sequence[Result | Exception]:
        return in_threads(_PROGRESS_LABELS[steps[0].stage], self._outcome, steps, self.threads) if steps else []

    def _outcome(self, step: Step[Result]) -> Result | Exception:
        try:
            return step.compute(self)
        except (InputError, OSError) as error:
            return error
