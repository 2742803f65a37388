"""The frame that a control list gives a survey, and the checks that the list must pass."""

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, lengths, move
from dualreg_cy.core.text import listed
from dualreg_cy.core.units import unit_name
from dualreg_cy.io.crs.georeference import Georeference

from .adjustment.final import Adjusted
from .control.framing import MAX_REJECTED_SHARE, Control
from .control.readings import POINT_SIGMA_M, STATION_SIGMA_M, refusal
from .datum import Datum
from .guidance import Guidance
from .scans import PreparedScans

MAX_HELD_GAP_M = 0.25  # held scans that are further from the control are in another frame
MAX_SAME_SYSTEM_MOVE_M = 30.0  # a scanner's own GNSS is no worse, and different systems lie further apart


def require_agreement(adjusted: Adjusted, control: Control) -> None:
    """Refuses a list of which too many points disagree with the rest to be slips."""
    names = control.points.names
    off = [names[n] for n in (*adjusted.rejected, *adjusted.framing.misses) if names[n] not in control.check]
    kept = len(adjusted.subjects.control) - len(adjusted.rejected)
    if len(off) > MAX_REJECTED_SHARE * (len(off) + kept):
        raise refusal(
            control.points,
            f"{listed(off)} disagree with the other {kept} points, and that is too many for slips. Either the list "
            "mixes two frames, or a link is wrong. Remove the points that you doubt, or --forbid the link",
        )


def require_held_near(adjusted: Adjusted, datum: Datum, poses: Floats, scans: PreparedScans, control: Control) -> None:
    """Refuses a list that would put a held scan far from where it is held."""
    gaps = dict(zip(scans.names, adjusted.gaps(datum.frame, poses), strict=True))
    if gaps[worst := max(datum.held, key=gaps.__getitem__)] > MAX_HELD_GAP_M:
        raise InputError(
            f"{control.points.path}: the control puts {worst} {gaps[worst]:,.2f} m from where it is held. To "
            "let the control move it, leave out --reference and --fixed, or run the job once without hold_delivered"
        )


def control_datum(control: Control, adjusted: Adjusted, scans: PreparedScans) -> tuple[Datum, list[str]]:
    """Returns the list's frame, and warnings. It takes the scans' CRS only if it leaves them about where they are."""
    assert adjusted.framing.reading
    nominal, poses, name = adjusted.framing.reading.frame, adjusted.framing.poses, control.points.path.name
    units = (nominal.unit, nominal.unit * nominal.height_ratio) if nominal.unit_is_declared else None
    georeference, warnings = Georeference(metres_per_unit=units), []
    for scan in () if control.has_crs else adjusted.framing.placed.tolist():
        facts = scans.overviews[scan].facts
        if facts.georeference and facts.georeference.is_mapped and facts.georeference.crs:
            moved = move(np.zeros(3), nominal.file_from_working @ poses[scan]) - facts.frame.centre
            if lengths(moved) * nominal.unit < MAX_SAME_SYSTEM_MOVE_M:
                georeference = facts.georeference
                warnings.append(f"{name}: it is taken to be in the scans' {facts.georeference.crs.name}")
            else:
                warnings.append(f"{name}: it is not in the scans' CRS, so the clouds get none; give --crs")
            break
    return Datum(adjusted.grid_frame(), georeference, {}, name), warnings


def reading_warnings(control: Control, adjusted: Adjusted, guidance: Guidance) -> list[str]:
    """Says what the list left open and how that was settled: the order of its axes, its unit and its sigmas."""
    reading, points, notes = adjusted.framing.reading, control.points, []
    assert reading
    if reading.is_swapped or points.order == "unknown":
        first = "northing" if reading.is_swapped else "easting"
        notes.append(f"it is read with {first} first, since only then do the scans fit it with z up")
    if not control.metres_per_unit and reading.frame.unit != 1:
        assumed = "" if control.scans_declare_unit else ", if the scans are in metres"
        notes.append(
            f"its unit is taken to be the {unit_name(reading.frame.unit)}{assumed}, since only then does it fit. The "
            "clouds are written in that unit; --crs states it exactly"
        )
    if lacking := [points.names[n] for n in adjusted.subjects.control if np.isnan(points.sigmas[n]).any()]:
        usual = {STATION_SIGMA_M if name in guidance.stations else POINT_SIGMA_M for name in lacking}
        taken = " or ".join(f"{1000 * sigma:g} mm" for sigma in sorted(usual))
        notes.append(f"it gives no sigma for {listed(lacking)}, so {taken} is assumed; add a column Sigma")
    return [f"{points.path.name}: {note}" for note in notes]
