"""Every option, declared once. The command's flags, Python's keywords, the flows' parameters and the job file's keys
are all derived from these classes. They are plain data classes, so that `dualreg --help` imports nothing slow.
"""

from collections.abc import Callable
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar, Literal, TypeVar

Kind = TypeVar("Kind", bound="BaseOptions")
Names = tuple[str, ...]
Pairs = tuple[tuple[str, str], ...]
Groups = tuple[Names, ...]
POSITIVE: dict[str, Any] = {"gt": 0, "allow_inf_nan": False}


def option(
    description: str,
    default: Any = None,
    value: str | None = None,
    *,
    flag: str | None = None,
    convert: Callable[[Any], Any] | None = None,
    **limits: Any,
) -> Any:
    """Declares an option.

    Args:
        description: One sentence, for `--help`, for docstrings and for the job file's schema.
        default: `MISSING` makes the option required.
        value: What `--help` calls its value. FILE, DIR and SCAN also mark it as a path.
        flag: By default the name, with - for _.
        convert: Brings another spelling of a value to the declared type.
        limits: Constraints as pydantic's `Field` takes them.
    """
    metadata = {"description": description, "value": value, "flag": flag, "convert": convert, **limits}
    return field(metadata=metadata) if default is MISSING else field(default=default, metadata=metadata)


def _header_row(columns: Any) -> Any:
    return ",".join(map(str, columns)) if isinstance(columns, list) else columns


def _crs_text(crs: Any) -> str:
    from .units import as_crs  # pyproj is slow to import

    system = as_crs(crs)
    return str(crs) if isinstance(crs, str | int) else str(system.to_wkt())


def _bare_ending(ending: Any) -> Any:
    return ending.lower().removeprefix(".") if isinstance(ending, str) else ending


@dataclass(frozen=True, kw_only=True)
class BaseOptions:
    __pydantic_config__: ClassVar[Any] = {"extra": "forbid"}

    def only(self, kind: type[Kind]) -> Kind:
        """Returns the options that one of the base classes declares."""
        return kind(**{one.name: getattr(self, one.name) for one in fields(kind)})


@dataclass(frozen=True, kw_only=True)
class ReadOptions(BaseOptions):
    """What the user says of files that do not say it themselves."""

    columns: str | None = option(
        "The header row that a text cloud should have had, such as id,y,x,z.", None, "NAMES", convert=_header_row
    )
    unit: Literal["m", "cm", "mm", "ft", "us-ft"] | None = option("The unit of files that declare none.")


@dataclass(frozen=True, kw_only=True)
class PoseOptions(ReadOptions):
    """All that the pose of one scan on another depends on, besides the two clouds."""

    voxel_size: float | None = option(
        "The feature voxel, in metres if a file declares its unit. By default it is chosen from the data.",
        value="SIZE",
        flag="--voxel",
        **POSITIVE,
    )
    level: bool = option("The scans are levelled, so solve for heading and position only.", False)
    seed: int = option("The same seed gives the same result on any number of threads.", 0, "N", ge=0, lt=2**63)


@dataclass(frozen=True, kw_only=True)
class LimitOptions(BaseOptions):
    max_move: float | None = option(
        "No scan's centre ends further than this from where it is expected.", None, "LENGTH", **POSITIVE
    )


@dataclass(frozen=True, kw_only=True)
class RunOptions(BaseOptions):
    """Options that move no scan, so that changing one repeats no search."""

    crs: str | None = option(
        "The output's system, where no input declares it, such as EPSG:25832.", None, "CRS", convert=_crs_text
    )
    threads: int | None = option("How many threads work at once. By default there is one a core.", None, "N", ge=1)


@dataclass(frozen=True, kw_only=True)
class ReportOptions(RunOptions):
    title: str | None = option("The heading of the report.", None, "TEXT")


@dataclass(frozen=True, kw_only=True)
class LoadOptions(RunOptions, ReadOptions):
    """The options of the load stage."""


@dataclass(frozen=True, kw_only=True)
class PairOptions(LimitOptions, PoseOptions):
    """All that the result depends on when a pair is registered by itself."""

    scale: bool = option("Also solve for one scale, as a model from photographs needs.", False)


@dataclass(frozen=True, kw_only=True)
class RegisterOptions(ReportOptions, PairOptions):
    """The options of `register`."""


@dataclass(frozen=True, kw_only=True)
class SurveyOptions(ReportOptions, LimitOptions, PoseOptions):
    """The options of `align`."""

    reference: str | None = option("The scan that gives the frame and the CRS.", None, "SCAN")
    fixed: Names = option("Georeferenced scans to hold where they are.", (), "SCAN")
    in_order: bool = option("The scans' names sort in the order of capture.", False)
    poses: str | None = option("Rough poses for some or all scans: a poses.csv or a report.json.", None, "FILE")
    group: Groups = option("Scans that belong together, as one storey's do. Wildcards are allowed.", (), "SCAN")
    control: str | None = option(
        "Surveyed points, which give the frame: name, easting, northing, height.", None, "FILE"
    )
    check: Names = option("Control points to keep out of the fit, to test it.", (), "NAME")
    picks: str | None = option("Points picked in the scans: scan, name, x, y, z.", None, "FILE")
    tolerance: float | None = option(
        "The accuracy to meet, in metres if any unit is known.", None, "LENGTH", **POSITIVE
    )
    forbid: Pairs = option("Two scans whose link is never used.", (), "SCAN")
    link: Pairs = option("Two scans that overlap, so their best pose is taken.", (), "SCAN")
    exclude: Names = option("Scans to leave out.", (), "SCAN")


@dataclass(frozen=True, kw_only=True)
class DeliveryOptions(BaseOptions):
    """How a survey is written."""

    format: Literal["laz", "las", "ply", "e57"] = option(
        "The format of the scans' clouds. By default it is laz.", "laz", convert=_bare_ending
    )
    merge: str | None = option("Also write all placed scans as this one cloud.", None, "FILE")
    force: bool = option("Also write unplaced scans, where there is a guess. They stay unplaced.", False)
