"""The six stages for a pair, from end to end."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from dualreg_cy.core.cloud import Cloud, CloudArg
from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.settings import PairSettings
from dualreg_cy.core.threads import for_each, run_with_team
from dualreg_cy.features.stages import choose_pair_scales, downsample, features, normals
from dualreg_cy.pairwise.register import register
from dualreg_cy.pairwise.registration import Registration
from dualreg_cy.pairwise.rescale import rescale

from .load import load, named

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
    """`export` writes the result, or hands it to the caller."""
    return export(run_with_team(partial(_registered, source, target, settings, initial, threads, crs), threads))


def _registered(
    source: Any, target: Any, settings: PairSettings, initial: Floats | None, threads: int, crs: Any
) -> Registration:
    """The two clouds become each stage's value in turn."""
    clouds = named(source, "source"), named(target, "target")
    needs_pyproj = settings.unit or crs is not None or not all(map(_is_plain, clouds))
    # Only the target gives the frame, so only it takes a stated CRS.
    source, target = for_each(
        lambda side: load(clouds[side], unit=settings.unit, crs=(None, crs)[side]),
        (0, 1),
        1 if needs_pyproj else threads,
    )
    if settings.scale:
        source = rescale(source, target, settings, initial, threads)
    scales, loaded = choose_pair_scales(source.facts, target.facts, settings.voxel_size), (source, target)

    source, target = for_each(lambda cloud: normals(downsample(cloud, scales), threads), loaded, threads)
    oriented = source.scan.has_evident_view and target.scan.has_evident_view
    source, target = for_each(lambda scan: features(scan, oriented, threads), (source, target), threads)
    return register(source, target, loaded, settings, initial, threads)


def _is_plain(cloud: CloudArg) -> bool:
    return isinstance(cloud, Cloud) and cloud.crs is None
