"""The CRS records of a LAS file: read from either form, written in the form that the file's version needs."""

import math
from collections.abc import Callable

from dualreg_cy.core.units import units_of
from dualreg_cy.io.crs import geokeys
from dualreg_cy.io.crs.georeference import Georeference, parse_wkt

from .layout import FIRST_EXTENDED_FORMAT, MAX_VLR_BYTES, PROJECTION_USER, WKT_BIT, Kind, Layout, Record

WKT: Kind = (PROJECTION_USER, 2112)
LIBLAS_WKT: Kind = (b"liblas", 2112)


def read_georeference(layout: Layout, warn: Callable[[str], None]) -> Georeference:
    records = {
        number: found[0].content()
        for number in (geokeys.DIRECTORY, geokeys.DOUBLES, geokeys.TEXT)
        if (found := layout.find((PROJECTION_USER, number)))
    }
    keyed = geokeys.read_geokeys(records, warn) if geokeys.DIRECTORY in records else Georeference()
    texts = [record.content().partition(b"\0")[0] for record in layout.find(WKT) + layout.find(LIBLAS_WKT)]
    wkt = next((text.decode(errors="replace") for text in texts if text.strip()), None)
    if wkt is None:
        return keyed
    if (crs := parse_wkt(wkt)) is None:
        warn("its WKT cannot be parsed, so " + ("its GeoTIFF keys are used" if keyed.wkt else "its units are unknown"))
        return keyed if keyed.wkt or "[" not in wkt else Georeference(wkt, in_degrees=wkt.lstrip().startswith("GEOG"))
    units = units_of(crs)
    if units and keyed.metres_per_unit:
        if not math.isclose(units[0], keyed.metres_per_unit[0], rel_tol=1e-7):
            warn("its WKT and its GeoTIFF keys declare different units; the WKT is used")
            return Georeference(wkt, (), units)
        if len(crs.axis_info) == 2 and keyed.metres_per_unit[0] != keyed.metres_per_unit[1]:
            return keyed  # only the keys tell the heights' unit
    return Georeference(wkt, keyed.geotiff if keyed.wkt else (), units, crs.is_geographic)


def write_georeference(layout: Layout, georeference: Georeference, warn: Callable[[str], None]) -> None:
    """Replaces the layout's CRS records."""
    layout.remove(lambda record: record.kind[0] == PROJECTION_USER or record.kind == LIBLAS_WKT)
    needs_wkt = layout.minor >= 4 or layout.point_format >= FIRST_EXTENDED_FORMAT
    geotiff, wkt = georeference.geotiff, georeference.wkt
    if needs_wkt and georeference.is_mapped:
        geotiff = ()
    elif needs_wkt and geotiff and wkt:
        warn("the target's user-defined CRS has no WKT form; its units are written as WKT, beside its GeoTIFF keys")
    elif geotiff:
        wkt = None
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
    marked = layout.point_format >= FIRST_EXTENDED_FORMAT or (needs_wkt and wkt)
    layout.header["encoding"] = int(layout.header["encoding"]) & ~WKT_BIT | (WKT_BIT if marked else 0)
