"""How far each kind of observation can be trusted, from its own residuals, and which single ones are blunders."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from dualreg_cy.core.geometry import Floats

from .least_squares import Fitted, Kind, Model, fit
from .observations import ControlPoints, Sightings, Unknowns

BLUNDER_SIGMAS = 3.29  # one sound value in a thousand lies beyond
FALSE_ALARMS = 0.01  # for each kind: among many values the limit rises, so that no more surveys lose a sound one
LEFT_OUT = 1e12  # a variance that leaves an observation no say, and the system regular
CLEAR_LEAD, CLEAR_SHARE = (
    6.0,
    0.05,
)  # by which a blunder's square must exceed another suspect's: odds of 20, and 5 % of itself
PRIOR_REDUNDANCY = 2.0  # a stated sigma counts as this many residuals that bear it out
MAX_REWEIGHTINGS, SETTLED_RATIO = 8, 1.2
MAX_TESTS = 100
MEDIAN_SIGMAS = 0.6745
MEASURED: tuple[Kind, ...] = ("link", "sphere", "checkerboard", "level")
GIVEN: tuple[Kind, ...] = ("control", "pick")
TESTED: tuple[Kind, ...] = ("control", "pick", "sphere", "checkerboard", "link")
Which = tuple[Kind, int]  # one observation: its kind, and its number within that kind


@dataclass
class Weighing:
    """An adjustment whose variances are re-estimated from its residuals, and whose blunders are taken out.

    Factors never fall below 1: a few small residuals are no reason to claim more than the instruments do.
    """

    model: Model
    fitted: Fitted
    factors: dict[Kind, float] = field(default_factory=dict)  # of each kind's variances
    singly: dict[Which, float] = field(default_factory=dict)  # further factors, for suspect observations
    blunders: list[Which] = field(default_factory=list)
    doubts: list[list[Which]] = field(default_factory=list)  # one of each list is wrong, but nothing tells which

    @classmethod
    def of(cls, model: Model, start: Unknowns) -> "Weighing":
        return cls(model, fit(model, start, {}))

    def variances(self, also_without: Which | None = None) -> dict[Kind, Floats]:
        """Returns the factor of each observation's variance, optionally with one more observation left out."""
        found = {
            kind: np.full(len(rows.columns), self.factors.get(kind, 1.0)) for kind, rows in self.fitted.rows.items()
        }
        for (kind, number), factor in (self.singly | ({also_without: LEFT_OUT} if also_without else {})).items():
            found[kind][number] *= factor
        return found

    def settle(self, kinds: tuple[Kind, ...] = MEASURED + GIVEN, robustly: bool = False) -> None:
        """Estimates variance components: scales each kind until its residuals match its redundancy."""
        for _ in range(MAX_REWEIGHTINGS):
            before = {kind: self.factors.get(kind, 1.0) for kind in kinds if kind in self.model.observed}
            after = {kind: max(1.0, self._factor(kind, factor, robustly)) for kind, factor in before.items()}
            if all(1 / SETTLED_RATIO < after[kind] / before[kind] < SETTLED_RATIO for kind in after):
                return
            self.factors |= after
            self._refit()

    def remove_blunders(self, min_control: int) -> None:
        """Takes out blunders one at a time, the worst first, since each spoils its neighbours' residuals too."""
        spreads: dict[Kind, float] = {}  # of kinds that turn out to be rougher throughout than their sigmas
        for _ in range(MAX_TESTS):
            self.settle(MEASURED, robustly=True)
            sizes = self._sizes(self.fitted)
            excess = {one: size / spreads.get(one[0], 1) for one, size in sizes.items()}
            if not (over := [one for one in sizes if excess[one] > self._limit(one[0])]):
                return
            kind, _ = worst = max(over, key=excess.__getitem__)
            trial = fit(self.model, self.fitted.at, self.variances(worst))
            if sizes[worst] <= (spread := self._spread(trial, kind, worst)) * self._limit(kind):
                spreads[kind] = spread
                continue
            after, lead = self._sizes(trial), max(CLEAR_LEAD, CLEAR_SHARE * sizes[worst] ** 2)
            alike = [one for one in over if sizes[worst] ** 2 - sizes[one] ** 2 < lead and one != worst]
            also_suspect = [one for one in alike if after.get(one, 0) < self._limit(one[0]) * max(1, spread)]
            self._discount([worst, *also_suspect], sizes, min_control)
            self.factors, spreads = {}, {}
            self._refit()

    def _discount(self, suspects: list[Which], sizes: dict[Which, float], min_control: int) -> None:
        """Leaves out a lone suspect that can be spared. Otherwise it widens the sigmas of all the suspects."""
        # A control point that disagrees with its own sightings is one fault, wherever it lies: the point is dropped.
        if len({self._point(one) for one in suspects}) == 1:
            suspects = [one for one in suspects if one[0] == "control"] or suspects
        control = self.model.observed.get("control")
        left = len(control.points) if isinstance(control, ControlPoints) else 0
        left -= sum(kind == "control" for kind, _ in self.blunders)
        if len(suspects) == 1 and suspects[0][0] != "link" and (suspects[0][0] != "control" or left > min_control):
            self.singly[suspects[0]] = LEFT_OUT
            self.blunders.append(suspects[0])
            return
        for kind, number in suspects:  # each gets the sigma of the error that it would have
            share = self.fitted.redundancies[kind][number, np.nanargmax(self.fitted.standardised(kind)[number])]
            self.singly[kind, number] = self.factors.get(kind, 1.0) * sizes[kind, number] ** 2 / share
        self.doubts.append(suspects)

    def _point(self, one: Which) -> int | Which:
        """Returns the point that an observation is of, or the observation itself if it is of no point."""
        observed = self.model.observed[one[0]]
        return int(observed.points[one[1]]) if isinstance(observed, ControlPoints | Sightings) else one

    def _refit(self) -> None:
        self.fitted = fit(self.model, self.fitted.at, self.variances())

    def _sizes(self, fitted: Fitted) -> dict[Which, float]:
        """Returns the largest standardised residual of each observation that is not yet suspect."""
        return {
            (kind, number): float(size)
            for kind in TESTED
            if kind in fitted.rows
            for number, size in enumerate(np.nan_to_num(fitted.standardised(kind)).max(axis=1))
            if (kind, number) not in self.singly
        }

    def _limit(self, kind: Kind) -> float:
        """Returns the standardised residual beyond which an observation of this kind is a blunder."""
        return max(BLUNDER_SIGMAS, -float(ndtri(FALSE_ALARMS / 2 / self.fitted.rows[kind].residuals.size)))

    def _unsuspected(self, kind: Kind, *but: Which) -> list[int]:
        numbers = range(len(self.fitted.rows[kind].columns))
        return [number for number in numbers if (kind, number) not in self.singly and (kind, number) not in but]

    def _spread(self, fitted: Fitted, kind: Kind, *but: Which) -> float:
        """Returns a robust sigma of one kind's standardised residuals, which is 1 if its stated sigmas are right."""
        sizes = fitted.standardised(kind)[self._unsuspected(kind, *but)]
        return float(np.nanmedian(sizes)) / MEDIAN_SIGMAS if np.isfinite(sizes).any() else 0.0

    def _factor(self, kind: Kind, factor: float, robustly: bool) -> float:
        """Returns the next estimate of one kind's variance factor, from its residuals and its redundancy."""
        sound = self._unsuspected(kind)
        redundancy = float(self.fitted.redundancies[kind][sound].sum())
        squares = float((self.fitted.rows[kind].residuals[sound] ** 2).sum())
        if robustly:
            squares = min(squares, redundancy * self._spread(self.fitted, kind) ** 2)
        return (factor * squares + PRIOR_REDUNDANCY) / (redundancy + PRIOR_REDUNDANCY)
