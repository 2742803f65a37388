from typing import Any

from numpy.typing import NDArray

from dualreg_cy.core.geometry import Flags, Floats, Ids, Singles

def match_table(
    source: NDArray[Any], target: NDArray[Any], source_normals: NDArray[Any], target_normals: NDArray[Any]
) -> Singles: ...
def consensus_sets(
    table: Singles,
    seeds: Ids,
    threads: int,
    *,
    length: float,
    tangent: float,
    tangent_slope: float = 0,
    angle_cos: float = -2,
    oriented: bool = False,
    level: bool = False,
    max_members: int = ...,
    mirror_ratio: float = 1,
) -> tuple[Ids, Ids, Floats, Flags, Floats]: ...
def fitting_matches(table: Singles, pose: Floats, threshold: float) -> Ids: ...
def distinct_sets(
    table: Singles, offsets: Ids, members: Ids, poses: Floats, ranking: Ids, threshold: float, most: int
) -> Ids: ...
def count_fitting(table: Singles, poses: Floats, threshold: float) -> Ids: ...
