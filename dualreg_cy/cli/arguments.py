"""The commands' arguments. They use argparse, because `--help` must not wait for a framework to import."""

from argparse import ArgumentParser
from dataclasses import fields
from typing import Any, Literal, get_args, get_origin

from dualreg_cy import __version__
from dualreg_cy.core.options import (
    BaseOptions,
    DeliveryOptions,
    Groups,
    LoadOptions,
    Names,
    Pairs,
    ReadOptions,
    RegisterOptions,
    SurveyOptions,
)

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
    register.add_argument("source", metavar="SOURCE", help="The cloud to move.")
    register.add_argument("target", metavar="TARGET", help="The cloud that gives the frame and the CRS.")
    register.add_argument("-o", "--output", metavar="OUT", help="Write OUT (.laz, .las, .ply, .e57) and a .json.")
    register.add_argument("--json", action="store_true", help="Print the report, and only that.")
    register.add_argument("--html", metavar="FILE", help="Write a page with pictures, before and after.")
    register.add_argument("--initial", metavar="FILE", help="A matrix to try. It loses if it is wrong.")
    register.add_argument("--force", action="store_true", help="Write the cloud though the verdict is not good.")
    _add_options(register, RegisterOptions)

    align = top.add_command(
        "align",
        "Bring many scans into one frame, and write them with a report.",
        "dualreg align scans -o registered --merge site.e57",
        "dualreg align scans -o registered --control control.csv --check S2 B4 --crs EPSG:25832 --tolerance 0.01",
    )
    align.add_argument("scans", metavar="SCAN", nargs="+", help="Files, folders of them, or wildcards.")
    align.add_argument("-o", "--output", metavar="DIR", required=True, help="The folder to write to.")
    align.add_argument("--json", action="store_true", help="Print the report, and only that.")
    _add_options(align, DeliveryOptions)
    _add_options(align, SurveyOptions)

    transform = top.add_command(
        "transform",
        "Apply a matrix to a cloud, or convert it.",
        "dualreg transform originals/s1.laz s1.laz --matrix registered/report.json",
        "dualreg transform scan.ptx scan.e57",
    )
    transform.add_argument("input", metavar="IN")
    transform.add_argument("output", metavar="OUT", help="Its ending picks the format: .laz, .las, .ply or .e57.")
    transform.add_argument(
        "--matrix", metavar="FILE", help="Four rows of four numbers, or a pair's or survey's report."
    )
    transform.add_argument("--scan", metavar="NAME", help="IN's name in a survey's report. By default it is its own.")
    transform.add_argument("--target", metavar="FILE", help="A cloud whose CRS the output should carry.")
    transform.add_argument(
        "--force", action="store_true", help="Apply a pose, a matrix or a CRS that would be refused."
    )
    _add_options(transform, LoadOptions, leave_out="threads")

    info = top.add_command(
        "info",
        "Show each file's format, points, bounds, fields, CRS, units and warnings.",
        "dualreg info scans/*.laz",
        "dualreg info site.e57 --json",
    )
    info.add_argument("files", metavar="FILE", nargs="+")
    info.add_argument("--json", action="store_true", help="Print JSON: an object for one file, and else a list.")
    _add_options(info, ReadOptions)

    demo = top.add_command(
        "demo", "Simulate a small laser survey and align it.", "dualreg demo", "dualreg demo -o trial"
    )
    demo.add_argument("-o", "--output", metavar="DIR", default="demo", help="By default it is demo.")
    return top


def _add_options(command: ArgumentParser, kind: type[BaseOptions], leave_out: str = "") -> None:
    """Adds a flag for each option of a class. Its form follows from the option's type."""
    for option in (option for option in fields(kind) if option.name != leave_out):
        types, form = (option.type, *get_args(option.type)), dict[str, Any](metavar=option.metadata["value"])
        if option.type is bool:
            form = {"action": "store_true"}
        elif option.type == Names:
            form |= {"action": "extend", "nargs": "+"}
        elif option.type in (Pairs, Groups):
            form |= {"action": "append", "nargs": 2 if option.type == Pairs else "+"}
        elif choices := [get_args(one) for one in types if get_origin(one) is Literal]:
            form |= {"choices": choices[0], "type": str.lower}
        else:
            form |= {"type": next(one for one in (int, float, str) if one in types)}
        flag = option.metadata["flag"] or f"--{option.name.replace('_', '-')}"
        command.add_argument(flag, dest=option.name, help=option.metadata["description"], **form)
