"""The commands' arguments. argparse, because `--help` must not wait for a framework to import."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from dualreg_cy import __version__

STATUSES = "Exit status: 0 done; 1 a pair is not good, a scan is unplaced or the tolerance is not met; 2 bad input."


def parser() -> ArgumentParser:
    # Abbreviations would break scripts whenever an option is added.
    top = ArgumentParser(
        prog="dualreg", description="Registers point clouds, with no parameters.", epilog=STATUSES, allow_abbrev=False
    )
    top.add_argument("--version", action="version", version=f"dualreg {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, epilog=STATUSES, allow_abbrev=False)

    register = command("register", "Find the pose of SOURCE on TARGET, and say whether to trust it.")
    register.add_argument("source", metavar="SOURCE", type=Path, help="the cloud to move")
    register.add_argument("target", metavar="TARGET", type=Path, help="the cloud that gives the frame and the CRS")
    register.add_argument("-o", "--output", metavar="OUT", type=Path, help="write OUT (.laz, .las, .ply) and a .json")
    register.add_argument("--json", action="store_true", help="print the report, and only that")
    register.add_argument("--html", metavar="FILE", type=Path, help="write a page with pictures, before and after")
    register.add_argument("--initial", metavar="FILE", type=Path, help="a matrix to try; it loses if it is wrong")
    register.add_argument("--force", action="store_true", help="write the cloud though the verdict is not good")
    _add_settings(register)

    align = command("align", "Bring many scans into one frame, and write them with a report.")
    align.add_argument("scans", metavar="SCAN", type=Path, nargs="+", help="files, or folders of them")
    align.add_argument("-o", "--output", metavar="DIR", type=Path, required=True, help="the folder to write to")
    align.add_argument("--reference", metavar="SCAN", type=Path, help="the scan that gives the frame and the CRS")
    align.add_argument(
        "--fixed",
        metavar="SCAN",
        type=Path,
        action="extend",
        nargs="+",
        default=[],
        help="georeferenced scans to hold where they are",
    )
    align.add_argument("--merge", metavar="FILE", type=Path, help="also write all placed scans as one cloud")
    align.add_argument("--format", choices=["laz", "las", "ply"], type=str.lower, default="laz", help="default: laz")
    align.add_argument("--json", action="store_true", help="print the report, and only that")
    align.add_argument("--force", action="store_true", help="also write unplaced scans, where there is a guess")
    align.add_argument("--in-order", action="store_true", help="the scans' names sort in the order of capture")
    _add_control(align)
    _add_settings(align)

    transform = command("transform", "Apply a matrix to a cloud, or convert it.")
    transform.add_argument("input", metavar="IN", type=Path)
    transform.add_argument("output", metavar="OUT", type=Path, help="its ending picks the format: .laz, .las or .ply")
    transform.add_argument("--matrix", metavar="FILE", type=Path, help="four rows of four numbers, or a pair report")
    transform.add_argument("--target", metavar="FILE", type=Path, help="a cloud whose CRS the output should carry")
    _add_crs(transform)
    transform.add_argument("--force", action="store_true", help="apply a report's pose though it is not good")

    info = command("info", "Show a file's format, points, bounds, fields, CRS, units and warnings.")
    info.add_argument("file", metavar="FILE", type=Path)
    info.add_argument("--json", action="store_true", help="print JSON")

    demo = command("demo", "Simulate a small laser survey and align it.")
    demo.add_argument("-o", "--output", metavar="DIR", type=Path, default=Path("demo"), help="default: demo")
    return top


def _add_control(align: ArgumentParser) -> None:
    names: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    pairs: dict[str, Any] = {"action": "append", "nargs": 2, "default": [], "metavar": ("A", "B")}
    align.add_argument("--control", metavar="FILE", help="surveyed points: name, easting, northing, height, sigma")
    align.add_argument("--check", metavar="NAME", **names, help="control points to keep out of the fit, to test it")
    align.add_argument("--picks", metavar="FILE", help="points picked in the scans: scan, name, x, y, z")
    align.add_argument("--tolerance", metavar="LENGTH", type=float, help="the accuracy to meet, in metres")
    align.add_argument("--forbid", **pairs, help="never use the link between these two scans")
    align.add_argument("--link", **pairs, help="these two scans overlap, so take their best pose")
    align.add_argument("--exclude", metavar="SCAN", **names, help="scans to leave out")


def _add_crs(command: ArgumentParser) -> None:
    command.add_argument("--crs", metavar="CRS", help="the output's system, if no input declares it: EPSG:25832")


def _add_settings(command: ArgumentParser) -> None:
    _add_crs(command)
    command.add_argument("--unit", choices=["m", "mm", "ft", "us-ft"], help="the unit of files that declare none")
    command.add_argument("--voxel", metavar="SIZE", type=float, help="feature voxel; default: chosen from the data")
    command.add_argument("--level", action="store_true", help="the scans are levelled: solve heading and position only")
    command.add_argument("--seed", metavar="N", type=int, default=0, help="default: 0")
    command.add_argument("--threads", metavar="N", type=int, help="default: all cores; the result is the same")
