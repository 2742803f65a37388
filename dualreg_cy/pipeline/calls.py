"""`register` and `align` as Python users call them: they check the arguments, and raise the warnings."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from numpy.typing import ArrayLike

from dualreg_cy.core.cloud import CloudArg, PathArg
from dualreg_cy.core.errors import InputWarning
from dualreg_cy.core.geometry import as_transform
from dualreg_cy.core.settings import PairSettings, SurveySettings
from dualreg_cy.core.threads import thread_count
from dualreg_cy.core.validation import as_text, checked
from dualreg_cy.pairwise.registration import Registration

from .pair import run_pair

if TYPE_CHECKING:
    from dualreg_cy.results.survey import Survey

Result = TypeVar("Result", Registration, "Survey")


def register(
    source: CloudArg,
    target: CloudArg,
    voxel_size: float | None = None,
    initial: ArrayLike | None = None,
    level: bool = False,
    seed: int = 0,
    threads: int | None = None,
    *,
    unit: str | None = None,
    crs: Any = None,
    title: str | None = None,
    max_move: float | None = None,
    scale: bool = False,
) -> Registration:
    """Finds the rigid motion of `source` onto `target`, and says whether to trust it.

    Args:
        source, target: A path, a `Cloud` or an (N, 3) array each. They are not changed.
        voxel_size: The feature voxel, in metres if a file declares its unit. By default it is chosen from the data.
        initial: A 4×4 transform to try. It competes with the poses that are found, and loses if it is wrong.
        level: Both scans are levelled, so solve for heading and position only.
        seed: The same seed gives the same result on any number of threads.
        threads: By default all cores.
        unit: "m", "mm", "ft" or "us-ft": the unit of clouds that declare none.
        crs: The target's system, if it declares none. Anything that pyproj understands, such as "EPSG:25832".
        title: Names the result, and heads any report of it.
        max_move: The source's centre ends no further than this from where it arrives, or from where `initial` puts
            it. In metres if a file declares its unit.
        scale: Also solve for one scale, as a model from photographs needs.

    Returns:
        A `Registration`. Its `transform` takes the source's coordinates to the target's. Use it only if the
        `verdict` is "good".

    Example:
        pair = register("source.laz", "target.laz")
        if pair.verdict == "good":
            export("source.laz", "registered.laz", pair.transform, target="target.laz")
    """
    given = {"voxel_size": voxel_size, "level": level, "seed": seed, "unit": unit, "max_move": max_move, "scale": scale}
    settings = checked(PairSettings, given)
    start = None if initial is None else as_transform(initial, "initial")
    pair = run_pair(source, target, settings, start, lambda pair: pair, thread_count(threads), crs)
    return _with_warnings(replace(pair, title=title))


def align(
    paths: PathArg | Iterable[PathArg],
    reference: PathArg | None = None,
    *,
    fixed: PathArg | Iterable[PathArg] = (),
    voxel_size: float | None = None,
    level: bool = False,
    seed: int = 0,
    threads: int | None = None,
    in_order: bool = False,
    unit: str | None = None,
    crs: Any = None,
    control: PathArg | None = None,
    check: str | Iterable[str] = (),
    picks: PathArg | None = None,
    tolerance: float | None = None,
    forbid: Iterable[tuple[PathArg, PathArg]] = (),
    link: Iterable[tuple[PathArg, PathArg]] = (),
    exclude: PathArg | Iterable[PathArg] = (),
    title: str | None = None,
    max_move: float | None = None,
) -> "Survey":
    """Brings many scans into one frame. It writes nothing.

    Args:
        paths: Files, or folders of them.
        reference: The path or name of the scan that gives the frame. By default a georeferenced scan, or else the
            best-connected one.
        fixed: Georeferenced scans to hold where they are.
        voxel_size, level, seed, threads, unit, title: As for `register`.
        in_order: The scans' names sort in the order of capture. Without it, only times inside the files give an order.
        crs: The system of the survey's frame, where no input declares it.
        control: A file of surveyed points, which give the frame: name, easting, northing, height, and maybe sigma.
        check: The names of control points that are kept out of the fit, to test it.
        picks: A file of points picked in the scans: scan, name, x, y, z.
        tolerance: The accuracy to meet, in metres if any unit is known. `accuracy.passed` tells whether it is met.
        forbid, link: Pairs of scans whose link is never used, and pairs whose best pose is taken.
        exclude: Scans to leave out.
        max_move: No scan's centre ends further than this from where it arrived.

    Returns:
        A `Survey`, with a transform for each placed scan and a reason for each of the others.

    Example:
        survey = align("scans/", reference="station_1.laz")
        export("scans/station_2.laz", "registered.laz", survey.poses["station_2.laz"])
    """
    # The readers and SciPy's sparse solvers are slow to import, and a pair of arrays does not need them.
    from dualreg_cy.core.units import as_crs

    from .datum import pinned_scans
    from .scan_files import find_scans
    from .steps import ThreadRunner
    from .survey import align_scans

    given = {"voxel_size": voxel_size, "level": level, "seed": seed, "unit": unit, "in_order": in_order}
    named = {"control": control, "check": check, "picks": picks, "forbid": forbid, "link": link, "exclude": exclude}
    given |= {"crs": None if crs is None else as_crs(crs).to_wkt(), "tolerance": tolerance, "title": title}
    given["max_move"] = max_move
    settings = checked(SurveySettings, given | {key: as_text(value) for key, value in named.items()})
    scans, runner = find_scans(paths), ThreadRunner(thread_count(threads))
    pinned = pinned_scans(scans, reference, [fixed] if isinstance(fixed, str | os.PathLike) else list(fixed))
    return _with_warnings(align_scans(scans, pinned, settings, runner))


def _with_warnings(result: Result) -> Result:
    for message in result.warnings:
        warnings.warn(message, InputWarning, stacklevel=3)
    return result
