"""The estimator's parameters, the paper's presets and its ablation switches."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.validation import checked

Length = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1, le=10**9)]


class EstimatorSettings(BaseModel):
    """The parameters of the paper's method, with its symbols in the comments. Lengths are in the clouds' unit."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    inlier_threshold: Length  # γ
    length_tolerance: Length  # τ
    tangent_tolerance: Length  # ν
    proxy_voxel: Length
    proxy_radius: Length  # β
    convergence_distance: Length  # ε, as a distance moved, which does not depend on the origin
    min_sigma: Length  # exact data would give 0/0
    early_sigma: Length  # the least σ of the first rounds, which must reach a pose that starts far off
    reliable_share: Share = 0.2  # α
    anchor_weight: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0.05  # λ
    # δ. The paper has 0.99, but our wider τ makes larger sets, which stop the draws sooner.
    confidence: Annotated[float, Field(gt=0, lt=1)] = 0.999
    sigma_share: Share = 0.4  # of the anchors, the most probable first
    normal_neighbours: Annotated[int, Field(ge=3, le=1000)] = 20
    angle_tolerance_deg: Annotated[float, Field(gt=0, le=180)] = 30  # for normal_test="angular"
    max_rounds: Count = 200  # K_III
    # Both loops need a cap for input with no inliers. These reach δ at 0.15 % and 9 % inliers.
    max_one_point_draws: Count = 5000
    max_three_point_draws: Count = 10_000

    fast_filter: bool = True
    normal_test: Literal["tangential", "angular", "none"] = "tangential"
    symmetry_check: bool = True
    refinement: bool = True
    weighted_sampling: bool = True
    dual_space: bool = True
    anchors_from_all: bool = True  # the best fit's inliers among all matches, not only the consensus set
    anchors: bool = True
    geometry: bool = True
    patchwise: bool = False


# The paper ties τ, the proxy voxel and β to the raw clouds' resolution, which thinning changes. γ is known, and
# these are multiples of it; docs/method.md compares them with the paper's.
LENGTHS_PER_THRESHOLD = {
    "length_tolerance": 0.75,
    "tangent_tolerance": 2.0,
    "proxy_voxel": 0.3,
    "proxy_radius": 5.0,
    "convergence_distance": 0.01,
    "min_sigma": 0.01,
    "early_sigma": 0.6,
}

# A car's lidar gives rough normals, and D_N multiplies their error by tens of metres.
LIDAR_LENGTHS_PER_THRESHOLD = {"length_tolerance": 1.25, "tangent_tolerance": 4.0}

PRESETS: dict[str, dict[str, Any]] = {
    "3dmatch": {"inlier_threshold": 0.10, "reliable_share": 0.2, "anchor_weight": 0.05},
    "3dlomatch": {"inlier_threshold": 0.10, "reliable_share": 0.95, "anchor_weight": 0.05},
    "kitti": {"inlier_threshold": 0.60, "reliable_share": 0.9, "anchor_weight": 1.0},
}


def estimator_settings(preset: str | None, **overrides: Any) -> EstimatorSettings:
    """Returns a preset with some parameters changed. Lengths that are not given follow the inlier threshold."""
    if preset is not None and preset not in PRESETS:
        raise InputError(f"preset: expected one of {', '.join(PRESETS)}, got {preset!r}")
    given = (PRESETS[preset] if preset else {}) | {key: value for key, value in overrides.items() if value is not None}
    ratios = LENGTHS_PER_THRESHOLD | (LIDAR_LENGTHS_PER_THRESHOLD if preset == "kitti" else {})
    try:
        scaled = {key: ratio * float(given["inlier_threshold"]) for key, ratio in ratios.items()}
    except (KeyError, TypeError, ValueError):
        scaled = {}
    return checked(EstimatorSettings, scaled | given)
