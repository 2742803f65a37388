"""What tasks pass to each other. A reference says how its value is made, so a lost cache entry is simply made again."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.settings import Settings
from dualreg_cy.pipeline import stages
from dualreg_cy.pipeline.load import CloudFacts, Loaded, load
from dualreg_cy.pipeline.register import Registration, register_prepared
from dualreg_cy.pipeline.scan_files import ScanFile, ScanOverview, card_of, checksum
from dualreg_cy.pipeline.stages import Prepared, SharedScales

from .store import Key, Store, key_of

Stage = Literal["load", "downsample", "normals", "features"]
_BEFORE: dict[Stage, Stage] = {"downsample": "load", "normals": "downsample", "features": "normals"}


@dataclass(frozen=True)
class ScanRef:
    """A scan after one of the stages."""

    store: Store
    file: ScanFile
    most_points: int
    threads: int
    stage: Stage = "load"
    plan: SharedScales | None = None
    is_brief: bool = False  # its stages are quick and run in one process, so only the last is written to the cache

    def __str__(self) -> str:
        return self.file.name

    def after(self, stage: Stage, plan: SharedScales | None = None) -> "ScanRef":
        return replace(self, stage=stage, plan=plan or self.plan)

    def key(self, kind: str | None = None) -> Key:
        kind = kind or self.stage
        # Summaries hold the path for messages, so entries go with it as well as with the content.
        return key_of(
            kind,
            self.file.key,
            str(self.file.path),
            self.most_points,
            None if kind in ("load", "summary") else self.plan,
        )

    @cached_property
    def _own_key(self) -> Key:
        return self.key()

    def value(self) -> Any:
        if self.is_brief and self.stage != "features":
            return self.store.fetch_in_memory(self._own_key, self._compute)
        return self.store.fetch(self._own_key, self._compute)

    def summary(self) -> CloudFacts:
        return self.store.fetch(self.key("summary"), lambda: self.after("load").value().summary)

    def card(self) -> ScanOverview:
        return self.store.fetch(self.key("card"), lambda: card_of(self.after("features").value(), self.threads))

    def _compute(self) -> Loaded | Prepared:
        if self.stage == "load":
            if self.file.error:
                raise InputError(self.file.error)
            loaded = load(self.file.path, self.threads, scan=self.file.part, most=self.most_points)
            if checksum(self.file.path) != self.file.sha256:
                raise InputError(f"{self.file.path}: it changed while it was being read")
            return loaded
        before = self.after(_BEFORE[self.stage]).value()
        if self.stage == "downsample":
            assert self.plan is not None
            return stages.downsample(before, self.plan, self.threads)
        return (
            stages.normals(before, self.threads) if self.stage == "normals" else stages.features(before, self.threads)
        )

    def drop_earlier_stages(self) -> None:
        for stage in _BEFORE.values():
            self.store.discard(self.key(stage))


@dataclass(frozen=True)
class PairRef:
    """A registered pair."""

    source: ScanRef
    target: ScanRef
    settings: Settings
    initial: list[list[float]] | None

    def __str__(self) -> str:
        return str(self.source)

    @property
    def result(self) -> Registration:
        """As `dualreg_cy.register` returns it."""
        initial = None if self.initial is None else np.array(self.initial)
        return self.source.store.fetch(
            key_of("pair", self.source.key(), self.target.key(), self.settings, self.initial),
            lambda: register_prepared(
                self.source.value(), self.target.value(), self.settings, initial, self.source.threads
            ),
        )

    @property
    def verdict(self) -> str:
        return self.result.verdict

    @property
    def transform(self) -> Floats:
        return self.result.transform
