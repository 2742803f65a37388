"""What the task `register` returns. It says how its value is made, so a value that the cache has lost is made again."""

from dualreg_cy import Registration
from dualreg_cy.core.geometry import Floats
from dualreg_cy.pairwise import registration
from dualreg_cy.steps.pair import StagedScan
from dualreg_cy.steps.step import Step


class PairRef:
    """A registered pair. It is no data class, whose fields Prefect would search for futures and draw as false edges."""

    def __init__(self, source: StagedScan, target: StagedScan, step: Step[registration.Registration]) -> None:
        self.source, self.target, self._step = source, target, step

    def __str__(self) -> str:
        return str(self.source)

    @property
    def result(self) -> Registration:
        """What `dualreg_cy.register` returns."""
        return Registration(**vars(self._step.result(self.source.store)), original=self.source.source)

    @property
    def verdict(self) -> str:
        return self.result.verdict

    @property
    def transform(self) -> Floats:
        return self.result.transform
