"""Which of a table's column names are its coordinates, and the units that the names declare."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NoReturn

from dualreg_cy.io.field_names import AXES, DEGREES, role_of, words_of

from .unit_names import UNIT_WORDS, metres_per_unit_in, unit_in

MAX_CHOICES = 6  # columns to try for one axis, in a suggestion

# How surely a name means a coordinate: "X"; "Easting" or "Grid Easting"; "East wing".
LETTER, WORD, HINT = range(3)
# Words that leave a coordinate a coordinate.
_NEUTRAL = re.compile(
    r"grid|local|global|world|map|site|project(ed)?|plane|utm|wgs|etrs|nad|navd|mga|osgb|gk|lv|rd|dhhn|nhn|ahd|odn|msl"
    r"|co+rd\w*|koord\w*|pos|position|points?|pt|xyz|value|wert|axis|scalar|ortho\w*|ellips?\w*|ell|deg(rees)?|dd"
    r"|us|survey|int(ernational)?|in|\d+|" + UNIT_WORDS
)
# Words that make it something else, as in "Sigma East", "Normal X" and "Antenna height".
_OTHER = re.compile(
    r"sigma|sig|σ|s|sd|std\w*|dev\w*|err\w*|rms\w*|res|resid\w*|delta|δ|d|diff\w*|acc\w*|prec\w*|var|cov|qual\w*"
    r"|normals?|nor|n|v|vel\w*|speed|gyro|dir\w*|offset|origin|scanner|sensor|ant\w*|instr\w*|rod|pole|geoid"
    r"|above|angle|scale|rot\w*|index|min|max"
)
_SIGHTED = {"target", "prism", "reflector"}  # their height is that of a rod, but their easting is a coordinate
_LABEL = re.compile(r"(point|pt|pkt|punkt|punto)?[ _]?(id|n[or]\.?|num\w*|name|#)?|code|desc\w*", re.IGNORECASE)
_INSIDE_WORDS = {"easting": "x", "rechtswert": "x", "northing": "y", "hochwert": "y", "elevation": "z", "hohe": "z"}
_VIEWER_AXIS = re.compile(r"(?:points?|coordinates)(?:_m_xyz)?[:_ ]([012])", re.IGNORECASE)  # ParaView, LidarView


@dataclass(frozen=True)
class Candidate:
    column: int
    role: str  # an axis, or longitude or latitude
    doubt: int
    unknown_words: tuple[str, ...] = ()


def _candidate(column: int, name: str) -> Candidate | None:
    if viewer := _VIEWER_AXIS.fullmatch(name):
        return Candidate(column, AXES[int(viewer[1])], WORD)
    words, whole = words_of(name), role_of(name)
    roles = {word: role for word in words if (role := role_of(word)) in (*AXES, *DEGREES)}
    spelled_out = {role for word, role in roles.items() if len(word) > 1}
    if whole in ("x", "y") and spelled_out == {"x", "y"} - {whole}:  # "X (north)", as many countries have it
        return Candidate(column, spelled_out.pop(), HINT)
    if whole:
        return (
            Candidate(column, whole, LETTER if whole in roles and whole in AXES else WORD)
            if whole in (*AXES, *DEGREES)
            else None
        )
    roles = {word: role for word in words for part, role in _INSIDE_WORDS.items() if part in word} | roles
    if not roles:
        return None
    key = max(roles, key=lambda word: (len(word), word in AXES))
    rest = [word for word in words if roles.get(word) != roles[key] and not _NEUTRAL.fullmatch(word)]
    if any(_OTHER.fullmatch(word) for word in rest) or (rest and len(key) == 1 and key not in AXES):
        return None
    if roles[key] == "z" and key not in ("z", "elev", "elevation") and _SIGHTED.intersection(rest):
        return None
    return Candidate(column, roles[key], HINT if rest else WORD, tuple(rest))


def find_candidates(names: Sequence[str]) -> dict[str, list[Candidate]]:
    """Axis → the columns that may hold it, the likeliest first. Degrees count only where there is no grid."""
    found = [candidate for column, name in enumerate(names) if (candidate := _candidate(column, name))]
    found.sort(key=lambda candidate: (candidate.doubt, role_of(names[candidate.column]) is None))
    sure = {candidate.role for candidate in found if candidate.doubt < HINT}
    roles = (*DEGREES, "z") if set(DEGREES) <= sure and not {"x", "y"} <= sure else AXES
    by_axis = {axis: [one for one in found if one.role == role] for axis, role in zip(AXES, roles, strict=True)}
    # "Easting final" and "Northing final" are a pair. "East wing" and "North wall" are prose.
    if by_axis["x"] and by_axis["y"] and by_axis["x"][0].unknown_words != by_axis["y"][0].unknown_words:
        by_axis = {axis: [one for one in by_axis[axis] if not one.unknown_words] for axis in AXES}
    return {axis: candidates for axis, candidates in by_axis.items() if candidates}


def axis_columns(names: Sequence[str], refuse: Callable[[str], NoReturn]) -> list[Candidate]:
    """The columns of X, Y and Z. Names that leave one of them in doubt are refused."""
    candidates = find_candidates(names)
    if missing := [axis.upper() for axis in AXES if axis not in candidates]:
        refuse(f"names no {missing[0]} column")
    if doubts := doubts_about(candidates, names):
        refuse(f"leaves a doubt: {', and '.join(doubts)}")
    return [candidates[axis][0] for axis in AXES]


def doubts_about(candidates: dict[str, list[Candidate]], names: Sequence[str]) -> list[str]:
    """Columns named X, Y and Z win together. Any other name must be the only one for its axis."""
    chosen = [found[0] for found in candidates.values()]
    are_letters = all(one.doubt == LETTER for one in chosen)
    doubts = []
    for axis, (best, *others) in candidates.items():
        rivals = [names[other.column] for other in others if other.doubt == LETTER or not are_letters]
        if best.unknown_words not in ((), chosen[0].unknown_words):  # "Tree height" may stand beside an unknown word
            rest = [name for column, name in enumerate(names) if column not in {one.column for one in chosen}]
            rivals = rivals or [name for name in rest if not (role_of(name) or _LABEL.fullmatch(name))]
        if rivals:
            doubts.append(f"{axis.upper()} may be {names[best.column]!r} or {' or '.join(map(repr, rivals))}")
    return doubts


def fitting_rows(names: Sequence[str], measured: Sequence[int]) -> list[list[str]]:
    """Returns up to two plain header rows that agree with `names`. Only `measured` columns can fill a missing axis."""
    found, plain = find_candidates(names), [f"field{place}" for place in range(1, len(names) + 1)]
    for column, name in enumerate(names):
        if (role := role_of(name)) and role not in (*AXES, *DEGREES):
            plain[column] = role
        elif _LABEL.fullmatch(name) and not column:
            plain[column] = "id"
    known = {*AXES, *DEGREES}
    free = [at for at in measured if plain[at][:5] == "field" and not known & set(map(role_of, words_of(names[at])))]
    roles = [found[axis][0].role if axis in found else axis for axis in AXES]
    choices = [([one.column for one in found.get(axis, ())] or free)[:MAX_CHOICES] for axis in AXES]
    owners = {one.column: one.unknown_words for own in found.values() for one in own if one.unknown_words}
    triples = (three for three in product(*choices) if len(set(three)) == len(AXES))
    triples = (three for three in triples if len({owners[column] for column in three if column in owners}) < 2)
    rows = []
    for triple in sorted(triples, key=lambda triple: (triple[2] < max(triple), max(triple) - min(triple)))[:2]:
        rows.append(row := list(plain))
        are_metres = all(metres_per_unit_in(names[column]) in (None, 1) for column in triple)
        for role, column in zip(roles, triple, strict=True):
            unit = None if are_metres else unit_in(names[column])
            row[column] = f"{role} {unit}".replace(" ", "_") if unit else role
    return rows
