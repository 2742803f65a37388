"""The commands' arguments. argparse, because `--help` must not wait for a framework to import."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from dualreg_cy import __version__

from .parsing import Parser


def parser() -> Parser:
    top = Parser(
        prog="dualreg",
        description="Registers point clouds, with no parameters.",
        examples=["dualreg align scans -o registered", "dualreg register new.laz old.laz -o moved.laz"],
    )
    top.add_argument("--version", action="version", version=f"dualreg {__version__}")

    register = top.add_command(
        "register",
        "Find the pose of SOURCE on TARGET, and say whether to trust it.",
        "dualreg register new.laz old.laz -o moved.laz",
        'dualreg register new.laz old.laz --level --html fit.html --title "North wall"',
    )
    register.add_argument("source", metavar="SOURCE", type=Path, help="the cloud to move")
    register.add_argument("target", metavar="TARGET", type=Path, help="the cloud that gives the frame and the CRS")
    register.add_argument(
        "-o", "--output", metavar="OUT", type=Path, help="write OUT (.laz, .las, .ply, .e57) and a .json"
    )
    register.add_argument("--json", action="store_true", help="print the report, and only that")
    register.add_argument("--html", metavar="FILE", type=Path, help="write a page with pictures, before and after")
    register.add_argument("--initial", metavar="FILE", type=Path, help="a matrix to try; it loses if it is wrong")
    register.add_argument("--force", action="store_true", help="write the cloud though the verdict is not good")
    register.add_argument("--scale", action="store_true", help="also solve for one scale, as photogrammetry needs")
    _add_settings(register)

    align = top.add_command(
        "align",
        "Bring many scans into one frame, and write them with a report.",
        "dualreg align scans -o registered --merge site.e57",
        "dualreg align scans -o registered --control control.csv --check S2 B4 --crs EPSG:25832 --tolerance 0.01",
    )
    align.add_argument("scans", metavar="SCAN", type=Path, nargs="+", help="files, folders of them, or wildcards")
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
    align.add_argument(
        "--format", choices=["laz", "las", "ply", "e57"], type=str.lower, default="laz", help="default: laz"
    )
    align.add_argument("--json", action="store_true", help="print the report, and only that")
    align.add_argument("--force", action="store_true", help="also write unplaced scans, where there is a guess")
    align.add_argument("--in-order", action="store_true", help="the scans' names sort in the order of capture")
    _add_control(align)
    _add_settings(align)

    transform = top.add_command(
        "transform",
        "Apply a matrix to a cloud, or convert it.",
        "dualreg transform originals/s1.laz s1.laz --matrix registered/report.json",
        "dualreg transform scan.ptx scan.e57",
    )
    transform.add_argument("input", metavar="IN", type=Path)
    transform.add_argument(
        "output", metavar="OUT", type=Path, help="its ending picks the format: .laz, .las, .ply or .e57"
    )
    transform.add_argument(
        "--matrix", metavar="FILE", type=Path, help="four rows of four numbers, or the report of a pair or a survey"
    )
    transform.add_argument("--scan", metavar="NAME", help="IN's name in a survey's report; default: its own")
    transform.add_argument("--target", metavar="FILE", type=Path, help="a cloud whose CRS the output should carry")
    _add_crs(transform)
    transform.add_argument("--force", action="store_true", help="apply a report's pose though it is not good")

    info = top.add_command(
        "info",
        "Show each file's format, points, bounds, fields, CRS, units and warnings.",
        "dualreg info scans/*.laz",
        "dualreg info site.e57 --json",
    )
    info.add_argument("files", metavar="FILE", type=Path, nargs="+")
    info.add_argument("--json", action="store_true", help="print JSON: an object for one file, and else a list")

    demo = top.add_command(
        "demo", "Simulate a small laser survey and align it.", "dualreg demo", "dualreg demo -o trial"
    )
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
    command.add_argument("--title", metavar="TEXT", help="heads the report")
    _add_crs(command)
    command.add_argument("--unit", choices=["m", "mm", "ft", "us-ft"], help="the unit of files that declare none")
    command.add_argument("--voxel", metavar="SIZE", type=float, help="feature voxel; default: chosen from the data")
    command.add_argument("--level", action="store_true", help="the scans are levelled: solve heading and position only")
    command.add_argument("--max-move", metavar="LENGTH", type=float, help="no scan's centre moves further than this")
    command.add_argument("--seed", metavar="N", type=int, default=0, help="default: 0")
    command.add_argument("--threads", metavar="N", type=int, help="default: all cores; the result is the same")
