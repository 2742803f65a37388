"""What a field means, from the names that programs give it."""

import re
import unicodedata
from collections.abc import Iterable

# Roles are named as laspy names the LAS fields.
_ALIASES = {
    "x": "x easting east e xcoord xcoordinate posx positionx pointx eastings rechtswert rechts rw ost ostwert est este "
    "leste oost ostlig øst ita wschod vychod saga восток 东 東 东坐标",
    "y": "y northing north n ycoord ycoordinate posy positiony pointy northings hochwert hoch hw nord nordwert norte "
    "noord nordlig pohjoinen połnoc sever yukarı север 北 北坐标",
    "z": "z elevation elev height h altitude alt zcoord zcoordinate posz positionz pointz rl reducedlevel level hgt ht "
    "hohe hoehe kote hauteur cota elevacion elevacao altura altitud quota altezza hoogte hojd høyde højde korkeus "
    "wysokosc rzedna vyska kot высота отметка 高程 標高",
    "nx": "nx normalx nornormalx",
    "ny": "ny normaly nornormaly",
    "nz": "nz normalz nornormalz",
    "red": "red r rf diffusered colorred colourred rot rouge rojo",
    "green": "green g gf diffusegreen colorgreen colourgreen grun gruen vert verde",
    "blue": "blue b bf diffuseblue colorblue colourblue blau bleu azul",
    "nir": "nir infrared nearinfrared",
    "intensity": "intensity i intensitat intensitaet intensite intensidad intensita intensidade "
    "intensywnosc intenzita intensiteit intensitet интенсивность 强度",
    "classification": "classification class",
    "return_number": "returnnumber",
    "number_of_returns": "numberofreturns",
    "gps_time": "gpstime",
    "user_data": "userdata",
    "point_source_id": "pointsourceid",
    "scan_direction_flag": "scandirectionflag",
    "edge_of_flight_line": "edgeofflightline",
    "scan_angle": "scanangle",
    "scan_angle_rank": "scananglerank",
    "return_index": "returnindex",
    "return_count": "returncount",
    "scanner_channel": "scannerchannel",
    "synthetic": "synthetic",
    "key_point": "keypoint",
    "withheld": "withheld",
    "overlap": "overlap",
    "longitude": "longitude lon long lng longitud longitudine",
    "latitude": "latitude lat latitud latitudine",
}
_ROLES = {alias: role for role, aliases in _ALIASES.items() for alias in aliases.split()}
_UNIT_SUFFIX = re.compile(r"\s*[(\[].*[)\]]\s*$|[_ /](m|mm|cm|ft|usft)$")

AXES = ("x", "y", "z")
NORMAL = ("nx", "ny", "nz")
NORMAL_ARRAYS = ("normal", "normals")
DEGREES = ("longitude", "latitude")
COLOUR = ("red", "green", "blue")


def _plain(name: str) -> str:
    name = _UNIT_SUFFIX.sub("", unicodedata.normalize("NFKD", name).lower()).removeprefix("scalar_")
    return "".join(filter(str.isalnum, name))


def words_of(name: str) -> list[str]:
    plain = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
    return re.findall(r"[^\W\d_]+|\d+", re.sub("(?<=[a-z])(?=[A-Z])", " ", plain).lower())


def role_of(name: str) -> str | None:
    return _ROLES.get(_plain(name))


def by_role(names: Iterable[str]) -> dict[str, str]:
    """Role → the name that plays it. The role's own name wins over an alias, and an earlier name over a later."""
    ranked = sorted(names, key=lambda name: (name not in _ALIASES, _plain(name) not in _ALIASES))
    return {role: name for name in reversed(ranked) if (role := role_of(name))}


def names_for(roles: tuple[str, ...], names: Iterable[str]) -> list[str]:
    """The names that play all of the roles, or none."""
    found = by_role(names)
    return [found[role] for role in roles] if all(role in found for role in roles) else []


def unused_name(name: str, taken: Iterable[str], max_bytes: int = 255) -> str:
    """`name`, cut to fit and numbered if it is taken in any letter case."""
    lowered = {other.lower() for other in taken}
    number, suffix = 1, ""
    while (fitted := name.encode()[: max_bytes - len(suffix)].decode(errors="ignore") + suffix).lower() in lowered:
        number += 1
        suffix = f"_{number}"
    return fitted
