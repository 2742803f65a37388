"""What the public tasks pass to each other. A reference says how its value is made, so a lost one is made again.

They are not data classes, whose fields Prefect would search for futures and draw as false edges.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dualreg_cy import Cloud, InputError, Registration
from dualreg_cy.pipeline.interface import (
    CloudFacts,
    ScanFile,
    SharedScales,
    Stage,
    Step,
    as_cloud,
    facts_step,
    stage_steps,
)
from prefect_dualreg.run_names import name_of

from .store import DiskStore


class ScanRef:
    """A scan after one of the stages. `cloud` gives its points to a task of your own."""

    def __init__(
        self, store: DiskStore, loaded: Step[Any], threads: int, original: ScanFile | Cloud, unit: str | None
    ) -> None:
        self.store, self.threads, self.original, self.unit = store, threads, original, unit
        self.path = original.path if isinstance(original, ScanFile) else None
        self.in_memory = original if isinstance(original, Cloud) else None
        self.step = self.loaded = loaded
        self.shared: SharedScales | None = None

    def __str__(self) -> str:
        return name_of(self.path or self.original)

    @property
    def facts(self) -> CloudFacts:
        return facts_step(self.loaded).result(self.store)

    @property
    def cloud(self) -> Cloud:
        """The points that this stage holds, in the file's coordinates."""
        return as_cloud(self.step.result(self.store))

    def loaded_as(self, loaded: Step[Any]) -> "ScanRef":
        return ScanRef(self.store, loaded, self.threads, self.original, self.unit)

    def after(self, stage: Stage, shared: SharedScales) -> "ScanRef":
        later = self.loaded_as(self.loaded)
        later.step, later.shared = stage_steps(self.loaded, shared, self.threads, keep_all=True)[stage], shared
        return later


class PairRef:
    """A registered pair. `result` is what `dualreg_cy.register` returns."""

    def __init__(self, source: ScanRef, target: ScanRef, step: Step[Registration]) -> None:
        self.source, self.target, self._step = source, target, step

    def __str__(self) -> str:
        return str(self.source)

    @property
    def result(self) -> Registration:
        return self._step.result(self.source.store)

    @property
    def verdict(self) -> str:
        return self.result.verdict

    @property
    def transform(self) -> NDArray[np.floating[Any]]:
        return self.result.transform


def require(kind: type[ScanRef | PairRef], stage: str, **arguments: object) -> None:
    maker = "`load` or a later stage" if kind is ScanRef else "`register`"
    for name, value in arguments.items():
        if not isinstance(value, kind):
            got = {ScanRef: "a scan", PairRef: "a pair"}.get(type(value), type(value).__name__)
            raise InputError(f"{stage}: `{name}` must be what {maker} returns, got {got}")
