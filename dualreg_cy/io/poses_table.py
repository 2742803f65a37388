"""The format of poses.csv, which a delivery holds beside its clouds."""

import codecs
from contextlib import suppress
from pathlib import Path

POSES_CSV, POSES_VERSION = "poses.csv", 1
POSES_HEADER = "name,x,y,z,rx_deg,ry_deg,rz_deg,sigma,status,schema_version"


def is_poses_table(path: Path) -> bool:
    if path.name == POSES_CSV:
        with suppress(OSError), path.open("rb") as stream:
            start = stream.read(len(codecs.BOM_UTF8) + len(POSES_HEADER))
            return start.removeprefix(codecs.BOM_UTF8).startswith(POSES_HEADER.encode())
    return False
