"""What a job's previous run tells the survey driver."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.features.scales import SharedScales

from .datum import Datum
from .guidance import Guidance
from .linking.links import PairJob, Try
from .scans import PreparedScans


@dataclass(frozen=True)
class CarriedOver:
    """What of a previous run still holds for this run's scans, which are known by their numbers."""

    datum: Datum | None = None  # its frame, with the scans that must stay where it put them
    unchanged: Datum | None = None  # if nothing is new: its frame with all scans held, so that no last digit changes
    tried: Collection[Try] = ()
    predictions: Collection[PairJob] = ()
    settled: Collection[int] = ()  # the scans that need no new pairs
    by_order: frozenset[int] = frozenset()  # the scans that only the order of capture placed
    by_link: frozenset[int] = frozenset()  # the scans that only a link which the user asked for placed


class PreviousRun:
    """The answers when there was no previous run. A job overrides them from its stored state."""

    is_job = False  # a job may go on naming a scan that has since been deleted, or is absent for a night

    def shared_scales(self, scans: Sequence[ScanSource]) -> SharedScales | None:
        return None

    def carried_over(self, scans: PreparedScans, guidance: Guidance) -> CarriedOver:
        return CarriedOver()
