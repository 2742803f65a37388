"""The header comments in which a PLY holds its frame and the applied matrix."""

import json
import string
from collections.abc import Callable
from urllib.parse import quote, unquote

from dualreg_cy.core.geometry import Floats
from dualreg_cy.io.crs.georeference import Georeference, parse_wkt

_WHOLE_CRS = "comment crs "
_CRS_PART = "comment crs_part "  # between bars, since readers trim the ends of a line
_UNITS = "comment dualreg units "
# MeshLab fails on a header line of over 512 bytes and Open3D aborts past 1,024; both take words of 255.
CRS_CHARACTERS_PER_LINE = 200
_UNESCAPED = string.punctuation.replace("%", "") + " "


def is_frame_comment(line: str) -> bool:
    return line.startswith((_WHOLE_CRS, _CRS_PART, _UNITS))


def read_frame(header: list[str], warn: Callable[[str], None]) -> Georeference:
    def after(start: str) -> list[str]:
        return [line.removeprefix(start) for line in header if line.startswith(start)]

    joined = unquote("".join(part[1:-1] for part in after(_CRS_PART)))
    for wkt in filter(None, [joined, *reversed(after(_WHOLE_CRS))]):
        if crs := parse_wkt(wkt):
            return Georeference.from_crs(crs)
    units = Georeference.from_units_json("".join(after(_UNITS)[-1:]))
    if units == Georeference() and any(map(is_frame_comment, header)):
        warn("the comment that gives its CRS or unit cannot be parsed, and is ignored")
    return units


def comments_for(transform: Floats | None, georeference: Georeference) -> list[str]:
    comments = [] if transform is None else [f"comment dualreg transform {json.dumps(transform.tolist())}"]
    wkt = " ".join((georeference.wkt or "").split())
    if len(wkt) > CRS_CHARACTERS_PER_LINE or not wkt.isascii():
        escaped = quote(wkt, _UNESCAPED, errors="replace")
        starts = range(0, len(escaped), CRS_CHARACTERS_PER_LINE)
        comments += [f"{_CRS_PART}|{escaped[start : start + CRS_CHARACTERS_PER_LINE]}|" for start in starts]
    elif wkt:
        comments.append(_WHOLE_CRS + wkt)
    if units := georeference.units_json:
        comments.append(_UNITS + units)
    return comments
