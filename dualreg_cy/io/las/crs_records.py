"""The CRS records of a LAS file: read from either form, written in the form that the file's version needs."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from pyproj import CRS
from pyproj.exceptions import CRSError

from dualreg_cy.core.units import units_of
from dualreg_cy.io.crs import geokeys
from dualreg_cy.io.crs.comparison import height_system, heights_differ, plans_differ
from dualreg_cy.io.crs.from_geokeys import read_geokeys
from dualreg_cy.io.crs.georeference import Georeference, las_wkt, parse_wkt

from .layout import FIRST_EXTENDED_FORMAT, MAX_VLR_BYTES, OWN_USER, PROJECTION_USER, WKT_BIT, Kind, Layout, Record

WKT: Kind = (PROJECTION_USER, 2112)
WKT2: Kind = (PROJECTION_USER, 4224)
PROJJSON: Kind = (b"PDAL", 4225)
LIBLAS_WKT: Kind = (b"liblas", 2112)
UNITS: Kind = (OWN_USER, 2)
# In the order in which PDAL believes them.
_TEXT_RECORDS = {WKT2: "WKT2 record", PROJJSON: "PROJJSON record", WKT: "WKT", LIBLAS_WKT: "libLAS WKT"}
_KEYS = "GeoTIFF keys"


def holds_crs(record: Record) -> bool:
    return record.kind[0] == PROJECTION_USER or record.kind in (*_TEXT_RECORDS, UNITS)


def read_georeference(layout: Layout, warn: Callable[[str], None]) -> Georeference:
    records = {
        number: found[0].content()
        for number in (geokeys.DIRECTORY, geokeys.DOUBLES, geokeys.TEXT)
        if (found := layout.find((PROJECTION_USER, number)))
    }
    keyed = read_geokeys(records, warn) if geokeys.DIRECTORY in records else Georeference()
    texts = [
        (kind, text.decode(errors="replace"))
        for kind in _TEXT_RECORDS
        for record in layout.find(kind)
        if (text := record.content().partition(b"\0")[0]).strip()
    ]
    parsed = [(kind, claim) for kind, text in texts if (claim := _from_text(kind, text))]
    if not parsed:
        return _without_wkt(layout, keyed, texts[0][1] if texts else None, warn)
    claims = [(_TEXT_RECORDS[kind], claim) for kind, claim in parsed]
    keys_lead = parsed[0][0] in (WKT, LIBLAS_WKT) and not layout.header["encoding"] & WKT_BIT
    if keyed.is_mapped:
        claims.insert(0 if keys_lead else len(claims), (_KEYS, keyed))
    source, first = claims[0]
    for other_source, other in claims[1:]:
        if plans_differ(first, other) or heights_differ(first, other):
            names = [crs.name for crs in (first.crs, other.crs) if crs]
            return Georeference(
                dispute=f"its CRS is {names[0]!r} by its {source} but {names[1]!r} by its {other_source}"
            )
    return _completed(parsed[0][1], keyed, keys_lead)


def _from_text(kind: Kind, text: str) -> Georeference | None:
    if kind == PROJJSON:
        with suppress(CRSError, ValueError, RecursionError):
            return Georeference.from_crs(CRS.from_json(text))
    elif crs := parse_wkt(text):
        return Georeference(las_wkt(crs) if kind == WKT2 else text, (), units_of(crs), crs.is_geographic)
    return None


def _without_wkt(layout: Layout, keyed: Georeference, broken: str | None, warn: Callable[[str], None]) -> Georeference:
    if broken:
        warn(
            "its WKT cannot be parsed, so "
            + ("its GeoTIFF keys are used" if keyed.wkt else "it declares no unit; give --unit")
        )
        if not keyed.wkt and "[" in broken and not broken.lstrip().startswith("{"):
            return Georeference(broken, in_degrees=broken.lstrip().startswith("GEOG"))
    if keyed.wkt or keyed.in_degrees or not (units := layout.find(UNITS)):
        return keyed
    return replace(Georeference.from_units_json(units[-1].content()), geotiff=keyed.geotiff)


def _completed(text: Georeference, keyed: Georeference, keys_lead: bool) -> Georeference:
    """Of a WKT and keys that name the same system, whichever says more."""
    if text.metres_per_unit and keyed.metres_per_unit:
        if not math.isclose(text.metres_per_unit[0], keyed.metres_per_unit[0], rel_tol=1e-7):
            return Georeference(dispute=f"it is in {text.unit_names} by its WKT but {keyed.unit_names} by its {_KEYS}")
        only_plan = (crs := text.crs) is not None and len(crs.axis_info) == 2
        if only_plan and keyed.metres_per_unit[0] != keyed.metres_per_unit[1]:
            return keyed  # only the keys tell the heights' unit
        if only_plan and keys_lead and keyed.is_mapped and height_system(keyed):
            return keyed
    return replace(text, geotiff=keyed.geotiff if keyed.wkt else ())


def write_georeference(layout: Layout, georeference: Georeference, warn: Callable[[str], None]) -> None:
    """Replaces the layout's CRS records."""
    layout.remove(holds_crs)
    needs_wkt = layout.minor >= 4 or layout.point_format >= FIRST_EXTENDED_FORMAT
    geotiff, wkt = georeference.geotiff, georeference.wkt
    if needs_wkt and (lost := geokeys.beyond_wkt(georeference)):
        warn(f"the target's {lost} has no WKT form, so it is written as GeoTIFF keys, which not all read in LAS 1.4")
    elif needs_wkt and georeference.is_mapped:
        geotiff = ()
    elif geotiff and not needs_wkt:
        # Keys that only hint at the system stay beside the WKT that spells it out.
        keyed = read_geokeys(dict(geotiff), lambda _: None)
        says_more = georeference.is_mapped > keyed.is_mapped or (
            height_system(georeference) and not height_system(keyed)
        )
        wkt = wkt if says_more else None
    elif wkt and not needs_wkt:
        directory, complete = geokeys.write_geokeys(georeference)
        geotiff = ((geokeys.DIRECTORY, directory),)
        if complete:
            wkt = None
        else:
            warn(f"the target's CRS has no EPSG code, so LAS 1.{layout.minor} holds it as WKT, which not all read")
    layout.vlrs += [Record(PROJECTION_USER, number, b"GeoTIFF", data[:MAX_VLR_BYTES]) for number, data in geotiff]
    if wkt:
        layout.vlrs.append(Record(*WKT, b"OGC WKT", wkt.encode() + b"\0"))
    if units := georeference.units_json:
        layout.vlrs.append(Record(*UNITS, b"Units (JSON)", units.encode()))
    marked = layout.point_format >= FIRST_EXTENDED_FORMAT or (needs_wkt and wkt)
    layout.header["encoding"] = int(layout.header["encoding"]) & ~WKT_BIT | (WKT_BIT if marked else 0)
