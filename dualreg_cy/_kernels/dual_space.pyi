from dualreg_cy.core.geometry import Floats, Singles

from .index import PointIndex

def solve_rounds(
    anchor_sources: Singles,
    anchor_targets: Singles,
    source_proxies: Singles,
    target_proxies: PointIndex | None,
    shifts: Singles | None,
    start: Floats,
    threads: int,
    *,
    anchor_weight: float,
    sigma: float,
    tolerance: float,
    max_rounds: int,
) -> Floats: ...
