"""The units that a table declares, in the names of its columns or in a title above them."""

import re
from collections.abc import Callable, Iterable
from typing import NoReturn

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.units import METRES_PER_UNIT
from dualreg_cy.io.field_names import words_of

FOOT_MATTERS_BEYOND = 5_000  # feet from the origin, where the two kinds of foot are 3 mm apart
_FEET = "(?:ft|feet|foot)"
_ANY_FOOT = re.compile(_FEET)
_METRES_PER_WORD = {
    f"(?:us ?|u s )(?:survey )?{_FEET}|{_FEET} ?us|survey {_FEET}|sft": METRES_PER_UNIT["us-ft"],
    f"ift|int(?:l|ernational)? {_FEET}|{_FEET} int(?:l|ernational)?|{_FEET}": METRES_PER_UNIT["ft"],
    "in$|inch(?:es)?": 0.0254,
    "yds?|yards": 0.9144,
    "[μu]m|microns?|micromet(?:er|re)s?": 1e-6,
    "mm|millimet(?:er|re)s?": 0.001,
    "cm|centimet(?:er|re)s?": 0.01,
    "dm|decimet(?:er|re)s?": 0.1,
    "km|kilomet(?:er|re)s?": 1000.0,
    "m|met(?:er|re|ro)s?": 1.0,
}
UNIT_WORDS = "|".join(_METRES_PER_WORD)
_UNIT = re.compile(rf"\b(?:{UNIT_WORDS})\b")
_HEIGHTS, _PLAN = "(?:vertical|height|elevation|level|z)s?", "horizontal|plan|xy"
# As in "Units: US Survey Feet", "Vertical unit = m" and "All coordinates are in mm".
_STATEMENT = re.compile(
    rf"\b(?:(?:({_HEIGHTS})|({_PLAN})) )?(?:(?:units?|einheit(?:en)?|unites?|unidad(?:es)?)(?: of \w+)?(?: are| is)?"
    rf"(?: in)?|(?:coordinates|koordinaten|values|lengths|distances|dimensions|({_HEIGHTS}))(?: are)? in)"
    rf" ({UNIT_WORDS})\b"
)


def unit_in(name: str) -> str | None:
    """Returns the words of a name that spell a unit."""
    found = _UNIT.search(" ".join(words_of(name)))
    return found and found[0]


def metres_per_unit_in(name: str) -> float | None:
    unit = unit_in(name) or ""
    return next((size for words, size in _METRES_PER_WORD.items() if re.fullmatch(words, unit)), None)


def _units_in_titles(titles: Iterable[str]) -> tuple[list[str], list[str]]:
    """Returns the units that titles state for the plan, and those for the heights."""
    found = [one for title in titles for one in _STATEMENT.finditer(" ".join(words_of(title)))]
    return [one[4] for one in found if not (one[1] or one[3])], [one[4] for one in found if not one[2]]


def declared_units(
    axis_names: list[str], titles: Iterable[str], places: Floats, unit: str | None, refuse: Callable[[str], NoReturn]
) -> tuple[float, float] | None:
    """Returns metres per horizontal and vertical unit. A column's name wins over a title, and `unit` settles doubts."""
    remedy = "name each column's unit, as in 'x (mm),y (mm),z (m)'"
    plan_units, height_units = _units_in_titles(titles)
    sizes = []
    for name, values, stated in zip(axis_names, places.T, (plan_units, plan_units, height_units), strict=True):
        words = [own] if (own := unit_in(name)) else stated
        if len(set(map(metres_per_unit_in, words))) > 1:
            refuse(f"its title names several units for {name!r}; {remedy}")
        sizes.append(metres_per_unit_in(words[0]) if words else None)
        if words and all(map(_ANY_FOOT.fullmatch, words)):
            if unit in ("ft", "us-ft"):
                sizes[-1] = METRES_PER_UNIT[unit]
            elif (np.abs(values) > FOOT_MATTERS_BEYOND).any():
                refuse("its feet may be US survey feet or international; give --unit us-ft or --unit ft")
    x, y, z = sizes
    if x and y and x != y:
        refuse(f"its columns {axis_names[0]!r} and {axis_names[1]!r} name different units, which no --unit mends")
    if (plan := x or y or z) and plan != METRES_PER_UNIT.get(unit or "m") and not ((x or y) and z):
        refuse(f"only some of its coordinates have a unit; give --unit if all three share it, or {remedy}")
    return (plan, z or plan) if plan else None
