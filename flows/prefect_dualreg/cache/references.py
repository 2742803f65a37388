"""What the public tasks pass to each other. A reference says how its value is made, so a lost one is made again.

They are not data classes, whose fields Prefect would search for futures and draw as false edges.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dualreg_cy import Cloud, Registration
from dualreg_cy.pipeline.interface import CloudFacts, SharedScales, Stage, Step, as_cloud, facts_step, stage_steps

from .store import DiskStore


class ScanRef:
    """A scan after one of the stages. `cloud` gives its points to a task of your own."""

    def __init__(self, store: DiskStore, loaded: Step[Any], threads: int, in_memory: Cloud | None) -> None:
        self.store, self.threads, self.in_memory = store, threads, in_memory
        self.step = self._loaded = loaded
        self.shared: SharedScales | None = None

    def __str__(self) -> str:
        return self.step.subject

    @property
    def facts(self) -> CloudFacts:
        return facts_step(self._loaded).result(self.store)

    @property
    def cloud(self) -> Cloud:
        """The points that this stage holds, in the file's coordinates."""
        return as_cloud(self.step.result(self.store))

    def after(self, stage: Stage, shared: SharedScales) -> "ScanRef":
        later = ScanRef(self.store, self._loaded, self.threads, self.in_memory)
        later.step, later.shared = stage_steps(self._loaded, shared, self.threads, keep_all=True)[stage], shared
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
