from dualreg_cy.core.geometry import Floats, Ids, Singles

def three_point_ransac(
    table: Singles,
    members: Ids,
    threshold: float,
    seed: int,
    *,
    confidence: float,
    min_draws: int,
    max_draws: int,
    weighted: bool,
) -> tuple[Floats, Ids, Singles]: ...
