"""`register` and `refine`: a pair through the stages, from load to register."""

from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from dualreg_cy.core.errors import InputError, warn_user
from dualreg_cy.core.geometry import as_transform
from dualreg_cy.core.options import PairOptions, RegisterOptions
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.core.threads import for_each, run_with_team, thread_count
from dualreg_cy.estimator.matches import Matches
from dualreg_cy.features.load import needs_no_reader
from dualreg_cy.steps.pair import StagedScan, register_step
from dualreg_cy.steps.scan_steps import load_step
from dualreg_cy.steps.step import MemoryStore

from .keywords import taking
from .registration import Registration

MEMORY = MemoryStore()


@taking(RegisterOptions, "source target voxel_size initial level seed threads")
def register(
    source: Any,
    target: Any,
    initial: ArrayLike | None = None,
    matches: Matches | None = None,
    *,
    options: RegisterOptions,
) -> Registration:
    """Finds the rigid motion of `source` onto `target`, and says whether to trust it.

    Args:
        source, target: Each a path, a `Cloud`, an (N, 3) array, a cloud of laspy or Open3D, or what one of the `stages`
            returns. They are not changed.
        initial: A 4×4 transform to try. It competes with the poses that are found, and loses if it is wrong.
        matches: Matches of your own, in the clouds' coordinates. Their poses compete in the same way.

    Returns:
        A `Registration`. Its `transform` takes the source's coordinates to the target's. Use it only if the
        `verdict` is "good".

    Example:
        pair = register("source.laz", "target.laz")
        if pair.verdict == "good":
            pair.export("registered.laz")
    """
    pair = registered(source, target, options, initial, matches)
    warn_user(pair.warnings)
    return pair


@taking(RegisterOptions, "source target initial")
def refine(source: Any, target: Any, initial: ArrayLike | None = None, *, options: RegisterOptions) -> Registration:
    """Improves a pose that is roughly known. It searches for no other, and so it cannot see a look-alike elsewhere.

    Args:
        source, target: As for `register`.
        initial: The 4×4 transform to start from. By default the clouds start as they are.

    Returns:
        A `Registration`, whose verdict says whether the clouds fit at the pose that was reached.

    Example:
        pair = refine("source.laz", "target.laz", rough_transform)
    """
    pair = registered(source, target, options, initial, search=False)
    warn_user(pair.warnings)
    return pair


def registered(
    source: Any,
    target: Any,
    options: RegisterOptions,
    initial: ArrayLike | None,
    matches: Matches | None = None,
    search: bool = True,
) -> Registration:
    """Runs whichever of the stages two clouds have not been through, on one team of threads."""
    if isinstance(initial, Registration):
        raise InputError("initial: expected a 4×4 matrix, got a Registration; give its `transform`")
    start, threads = None if initial is None else as_transform(initial, "initial"), thread_count(options.threads)
    # Only the target gives the frame, so only it takes a stated CRS.
    scans = [to_load(source, "source", replace(options, crs=None)), to_load(target, "target", options)]
    needs_pyproj = not all(needs_no_reader(scan.source, options.crs) for scan in scans)

    def stages() -> Registration:
        for_each(lambda scan: scan.value, scans, 1 if needs_pyproj else threads)
        found = register_step(scans[0], scans[1], options.only(PairOptions), start, matches, search).result(MEMORY)
        return replace(Registration(**vars(found), original=scans[0].source), title=options.title)

    return run_with_team(stages, threads)


def to_load(given: Any, role: str, options: RegisterOptions) -> StagedScan:
    """Returns a cloud as a scan at the load stage, which is not run yet. A scan that has been loaded stays as it is."""
    threads = thread_count(options.threads)
    if isinstance(given, StagedScan):
        if options.crs or options.unit or options.columns:
            raise InputError(f"{given}: it has been loaded already; give unit, columns and crs to `load`")
        return StagedScan(given.store, given.source, threads, given.steps, given.shared)
    source = ScanSource.of(given, role, options)
    if source.path:
        from dualreg_cy.io.scans import stamp_of  # laspy is slow to import, and arrays do not need it

        source = replace(source, stamp=stamp_of(source.path))  # a checksum would read the file twice
    return StagedScan(MEMORY, source, threads, [load_step(source, options.crs)])
