"""The peers' pipelines. They run in a process of their own, which is replaced often because KISS-Matcher leaks."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from typing import Any

import numpy as np

from dualreg_cy.core.geometry import Floats, translation
from dualreg_cy.core.threads import usable_cores

from .tables import timed

CALLS_PER_PROCESS = 150
MAP_COORDINATE = 10_000
SETTLE_SECONDS = 0.03  # for one side's idle threads to stop spinning before the other is timed
# Picked by hand for each set, in metres.
VOXELS = {
    "eth_facade": 0.2, "eth_courtyard": 0.5, "kitti_09": 0.3, "kitti_01": 0.3, "nclt_loop": 0.3, "als_urban": 1.0,
    "kitchen_dense": 0.05, "3DMatch": 0.05, "3DLoMatch": 0.05,
}  # fmt: skip


@cache
def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, get_context("spawn"), _import_peers, max_tasks_per_child=CALLS_PER_PROCESS)


def _import_peers() -> None:
    import kiss_matcher  # noqa: F401
    import open3d
    import small_gicp  # noqa: F401

    open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)


def run_peer(pipeline: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    time.sleep(SETTLE_SECONDS)
    result = _pool().submit(timed, pipeline, *args).result()
    time.sleep(SETTLE_SECONDS)
    return result


def run_pair(pipeline: Callable[..., Floats], source: Floats, target: Floats, voxel: float) -> tuple[Floats, float]:
    """Centres map coordinates for the peer, outside its time."""
    centres = [points.mean(axis=0) * (np.abs(points[0]).max() > MAP_COORDINATE) for points in (source, target)]
    pose, seconds = run_peer(pipeline, source - centres[0], target - centres[1], voxel)
    return translation(centres[1]) @ pose @ translation(-centres[0]), seconds


def kiss_gicp(source: Floats, target: Floats, voxel: float) -> Floats:
    import kiss_matcher
    import small_gicp

    matcher = kiss_matcher.KISSMatcher(kiss_matcher.KISSMatcherConfig(voxel))
    found = matcher.estimate(source.astype(np.float32), target.astype(np.float32))
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = found.rotation, np.ravel(found.translation)
    if not np.isfinite(pose).all():
        return pose
    return small_gicp.align(
        target,
        source,
        pose,
        downsampling_resolution=voxel,
        max_correspondence_distance=2 * voxel,
        num_threads=usable_cores(),
    ).T_target_source


def open3d_cloud(points: Floats) -> Any:
    import open3d as o3d

    return o3d.geometry.PointCloud(o3d.utility.Vector3dVector(points))


def open3d_features(points: Floats, voxel: float) -> tuple[Any, Any]:
    import open3d as o3d

    cloud = open3d_cloud(points).voxel_down_sample(voxel)
    cloud.estimate_normals(o3d.geometry.KDTreeSearchParamHybrid(2 * voxel, 30))
    return cloud, o3d.pipelines.registration.compute_fpfh_feature(
        cloud, o3d.geometry.KDTreeSearchParamHybrid(5 * voxel, 100)
    )


def _ransac_settings(distance: float) -> tuple[Any, ...]:
    from open3d.pipelines import registration as reg

    checkers = [reg.CorrespondenceCheckerBasedOnEdgeLength(0.9), reg.CorrespondenceCheckerBasedOnDistance(distance)]
    return (
        distance,
        reg.TransformationEstimationPointToPoint(False),
        3,
        checkers,
        reg.RANSACConvergenceCriteria(100_000, 0.999),
    )


def _open3d_pair(source: tuple[Any, Any], target: tuple[Any, Any], voxel: float) -> Any:
    from open3d.pipelines import registration as reg

    rough = reg.registration_ransac_based_on_feature_matching(
        source[0], target[0], source[1], target[1], True, *_ransac_settings(1.5 * voxel)
    )
    return reg.registration_icp(
        source[0], target[0], voxel, rough.transformation, reg.TransformationEstimationPointToPlane()
    )


def open3d_pipeline(source: Floats, target: Floats, voxel: float) -> Floats:
    return np.array(_open3d_pair(open3d_features(source, voxel), open3d_features(target, voxel), voxel).transformation)


def open3d_ransac(source: Floats, target: Floats, matched_targets: np.ndarray, distance: float) -> Floats:
    import open3d as o3d

    pairs = o3d.utility.Vector2iVector(np.column_stack([np.arange(len(source)), matched_targets]).astype(np.int32))
    found = o3d.pipelines.registration.registration_ransac_based_on_correspondence(
        open3d_cloud(source), open3d_cloud(target), pairs, *_ransac_settings(distance)
    )
    return np.array(found.transformation)


def open3d_multiway(clouds: list[Floats], voxel: float, reach: int) -> list[Floats]:
    """Given the scans in order, which we are not, and each tried with the next `reach`."""
    from open3d.pipelines import registration as reg

    described = [open3d_features(points, voxel) for points in clouds]
    graph, pose = reg.PoseGraph(), np.eye(4)
    graph.nodes.append(reg.PoseGraphNode(pose))
    for i in range(len(clouds)):
        for j in range(i + 1, min(len(clouds), i + 1 + reach)):
            found = _open3d_pair(described[i], described[j], voxel).transformation
            information = reg.get_information_matrix_from_point_clouds(described[i][0], described[j][0], voxel, found)
            if j == i + 1:
                pose = pose @ np.linalg.inv(found)
                graph.nodes.append(reg.PoseGraphNode(pose))
            graph.edges.append(reg.PoseGraphEdge(i, j, found, information, uncertain=j != i + 1))
    option = reg.GlobalOptimizationOption(
        max_correspondence_distance=voxel, edge_prune_threshold=0.25, reference_node=0
    )
    reg.global_optimization(
        graph, reg.GlobalOptimizationLevenbergMarquardt(), reg.GlobalOptimizationConvergenceCriteria(), option
    )
    return [np.array(node.pose) for node in graph.nodes]
