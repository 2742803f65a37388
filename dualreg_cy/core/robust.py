"""The robust Gauss-Newton optimiser of all small, dense fits, with the factor and the robust kernel plugged in.

Two solvers stay apart from it: the `plane_icp` kernel, which is the hot loop, and a survey's sparse network.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dualreg_cy._kernels.arrays import gram

from .geometry import Floats

# Of the information's trace. It keeps the unknowns still along directions that the data leave free, where rounding
# would otherwise decide the step. It shortens a step, and does not move the optimum.
DAMPING = 1e-9

Equations = tuple[Floats, Floats]  # the information matrix and the gradient
# A factor gives the equations at the current unknowns, and a kernel the weights of the current residuals. Both also
# get the round's entry of the schedule, which is usually a robust scale.
Factor = Callable[[Floats, float], Equations]
Kernel = Callable[[Floats, float], Floats]


def geman_mcclure(residuals: Floats, variances: Floats | float) -> Floats:
    """Returns weights that are 1 / variance for a small residual, and fall with the fourth power of an outlier."""
    return variances / (variances + residuals**2) ** 2


def cauchy(residuals: Floats, variances: Floats | float) -> Floats:
    """Returns weights that are 1 for a small residual, and fall with the square of an outlier."""
    return variances / (variances + residuals**2)


def normal_equations(rows: Floats, residuals: Floats, weights: Floats) -> Equations:
    return gram(rows, weights), np.einsum("in,n->i", rows, weights * residuals)


@dataclass(frozen=True)
class LinearFactor:
    """Residuals that change linearly with the unknowns, and are weighted anew in each round."""

    rows: Floats  # unknowns × N: how each residual changes with each unknown
    residuals: Floats  # with all unknowns at 0
    kernel: Kernel

    def residuals_at(self, unknowns: Floats) -> Floats:
        return self.residuals + np.einsum("i,in->n", unknowns, self.rows)

    def __call__(self, unknowns: Floats, stage: float) -> Equations:
        residuals = self.residuals_at(unknowns)
        return normal_equations(self.rows, residuals, self.kernel(residuals, stage))


def optimise(
    factor: Factor,
    start: Floats,
    schedule: Iterable[float],
    *,
    free: Sequence[int] | None = None,
    levers: Floats | None = None,
    is_settled: Callable[[Floats], bool] | None = None,
) -> Floats:
    """Takes one damped step for each entry of `schedule`, or until a step `is_settled`, and returns the unknowns.

    Only the `free` unknowns change. `levers` say how far a unit of each moves the data, if they differ in that.
    """
    unknowns, chosen = start.copy(), np.arange(len(start)) if free is None else np.asarray(free)
    squares = np.ones(len(chosen)) if levers is None else levers[chosen] ** 2
    for stage in schedule:
        information, gradient = factor(unknowns, stage)
        system = information[chosen[:, None], chosen]
        system += np.diag(DAMPING * (system.diagonal() / squares).sum() * squares + 1e-300)
        step = np.linalg.solve(system, -gradient[chosen])
        unknowns[chosen] += step
        if is_settled and is_settled(step):
            break
    return unknowns


def free_unknowns(level: bool, count: int = 6) -> range:
    """Returns the unknowns of a motion that may change: for levelled scans, all but the two tilts that come first."""
    return range(2 if level else 0, count)
