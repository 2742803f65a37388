"""The six stages for a pair, from end to end."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from dualreg_cy.core.cloud import Cloud, CloudArg
from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.settings import PairSettings
from dualreg_cy.core.threads import SideBySide
from dualreg_cy.results.registration import Registration

from .load import Loaded, load, named
from .register import register
from .rescale import rescale
from .stages import choose_pair_scales, downsample, features, normals

Exported = TypeVar("Exported")


def run_pair(
    source: Any,
    target: Any,
    settings: PairSettings,
    initial: Floats | None,
    export: Callable[[Registration], Exported],
    threads: int,
    crs: Any = None,
) -> Exported:
    """The two clouds become each stage's value in turn. `export` writes the result, or hands it to the caller."""
    source, target = named(source, "source"), named(target, "target")
    is_stated = settings.unit is not None or crs is not None
    both = SideBySide(threads, _plain_size(source, is_stated), _plain_size(target, is_stated))
    source, target = both(partial(_load, settings.unit), (source, None), (target, crs))
    if settings.scale:
        source = rescale(source, target, settings, initial, threads)
    scales = choose_pair_scales(source.facts, target.facts, settings.voxel_size)

    both, loaded = SideBySide(threads, len(source.points), len(target.points)), (source, target)
    source, target = both(downsample, source, target, scales)
    source, target = both(normals, source, target)
    source, target = both(features, source, target, source.scan.has_evident_view and target.scan.has_evident_view)
    return export(register(source, target, loaded, settings, initial, threads))


def _load(unit: str | None, cloud_and_crs: tuple[CloudArg, Any], threads: int) -> Loaded:
    """Only the target gives the frame, so only it takes a stated CRS."""
    return load(cloud_and_crs[0], threads, unit=unit, crs=cloud_and_crs[1])


def _plain_size(cloud: CloudArg, is_stated: bool) -> int:
    """0 for a cloud whose loading needs pyproj."""
    return len(cloud) if isinstance(cloud, Cloud) and cloud.crs is None and not is_stated else 0
