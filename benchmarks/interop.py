"""Reads each kind of output with PDAL, Open3D and PyMeshLab, and compares its points, fields and CRS with the truth.

The `pdal` command must be on the PATH. Exits with 1 if any reader fails or differs.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import laspy
import numpy as np
from pyproj import CRS

from dualreg_cy import Cloud, export
from dualreg_cy.core.geometry import Floats, move
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.writing import Placed, output_stem, write_cloud

COUNT = 500
POINT_TOLERANCE = 0.0003  # half the coordinate step, and the readers' printing
TARGET_CRS = CRS("EPSG:2263+6360")  # its WKT is over 1,024 bytes long
US_FOOT_M = 1200 / 3937
TURN = np.array([[0.6, -0.8, 0, 990_000.123456789], [0.8, 0.6, 0, 200_000.987654321], [0, 0, 1, 30], [0, 0, 0, 1]])
# Run in a process of their own, since a header that they dislike can abort them.
VIEWERS = {
    "Open3D": """
import open3d
cloud = open3d.io.read_point_cloud(path)
points, colours, normals = cloud.points, cloud.colors, cloud.normals
""",
    "PyMeshLab": """
import pymeshlab
meshes = pymeshlab.MeshSet()
meshes.load_new_mesh(path)
mesh = meshes.current_mesh()
points, colours, normals = mesh.vertex_matrix(), mesh.vertex_color_matrix()[:, :3], mesh.vertex_normal_matrix()
""",
}


@dataclass(frozen=True)
class Output:
    path: Path
    truth: dict[str, Floats]  # colour runs from 0 to 1
    crs: CRS | None


def write_source(path: Path, version: str, point_format: int, truth: dict[str, Floats]) -> Path:
    header = laspy.LasHeader(version=version, point_format=point_format)
    header.scales, old = [0.001] * 3, CRS(32618)
    header.add_extra_dims([laspy.ExtraBytesParams(name, "f4") for name in ("NormalX", "NormalY", "NormalZ", "Depth")])
    header.add_crs(old)
    if version == "1.4":
        header.vlrs.append(laspy.VLR("LASF_Projection", 4224, "", old.to_wkt().encode() + b"\0"))
        header.vlrs.append(laspy.VLR("PDAL", 4225, "", old.to_json().encode() + b"\0"))
    las = laspy.LasData(header)
    las.x, las.y, las.z = truth["points"].T
    las.NormalX, las.NormalY, las.NormalZ = truth["normals"].T
    las.red, las.green, las.blue = np.rint(truth["colours"].T * 65535)
    las.intensity, las.Depth = truth["intensity"], truth["depth"]
    las.write(path)
    return path


def outputs(folder: Path) -> Iterator[Output]:
    rng = np.random.default_rng(0)
    normals = rng.normal(size=(COUNT, 3))
    truth = {
        "points": rng.uniform(-50, 50, (COUNT, 3)).round(3),
        "normals": normals / np.linalg.norm(normals, axis=1, keepdims=True),
        "colours": rng.integers(0, 65536, (COUNT, 3)) / 65535,
        "intensity": rng.integers(0, 65536, COUNT),
        "depth": rng.integers(0, 100, COUNT) / 4,
    }
    moved = truth | {"points": move(truth["points"], TURN), "normals": truth["normals"] @ TURN[:3, :3].T}
    text = folder / "text.csv"
    columns = [np.rint(values * 65535) if name == "colours" else values for name, values in truth.items()]
    np.savetxt(text, np.column_stack(columns), "%.12g", ",", header="X,Y,Z,nx,ny,nz,R,G,B,intensity,Depth", comments="")
    sources = [
        write_source(folder / "las12.las", "1.2", 3, truth),
        write_source(folder / "las14.copc.laz", "1.4", 7, truth),
        text,
        export(text, folder / "ply.ply", target=Cloud(np.eye(3), crs=32618), force=True),
    ]
    in_metres = moved | {"points": moved["points"] * US_FOOT_M}
    for ending in (".las", ".laz", ".ply", ".e57"):
        in_crs = in_metres if ending == ".e57" else moved
        for source in sources:
            for label, crs in (("crs", TARGET_CRS), ("bare", None)):
                path = folder / f"{label}_{output_stem(source)}{ending}"
                yield Output(
                    export(source, path, TURN, target=Cloud(np.eye(3), crs=crs)), in_crs if crs else moved, crs
                )
        merged = folder / f"merged{ending}"
        write_cloud(
            [Placed(ScanSource.of(source, ""), TURN) for source in sources],
            merged,
            Georeference.from_crs(TARGET_CRS),
            merged=True,
        )
        yield Output(merged, {name: np.concatenate([in_crs[name]] * len(sources)) for name in moved}, TARGET_CRS)
    posed = export(sources[0], folder / "posed.e57", TURN)
    yield Output(export(posed, folder / "copied.e57", np.linalg.inv(TURN)), truth, None)


def run(*command: str | Path) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout


def read_with_pdal(output: Output) -> dict[str, Floats]:
    table, is_ply = output.path.with_suffix(".pdal.csv"), output.path.suffix == ".ply"
    options = ["--writers.text.precision=7", "--writers.text.quote_header=false"]
    is_las = output.path.suffix in (".las", ".laz")
    options += ["--readers.las.use_eb_vlr=true"] if is_las else []  # or it skips extra bytes before LAS 1.4
    run("pdal", "translate", output.path, table, *options)
    rows = np.genfromtxt(table, delimiter=",", names=True, case_sensitive="lower")
    if is_las:  # PLY has no standard place for a CRS, and PDAL does not read that of an E57
        wkt = json.loads(run("pdal", "info", "--metadata", output.path))["metadata"]["srs"].get("compoundwkt")
        if not (output.crs.equals(CRS(wkt), ignore_axis_order=True) if wkt and output.crs else not (wkt or output.crs)):
            raise ValueError(f"the CRS is {CRS(wkt).name if wkt else 'absent'}")
    found = {
        "points": np.column_stack([rows[axis] for axis in "xyz"]),
        "colours": np.column_stack([rows[name] for name in ("red", "green", "blue")]) / (255 if is_ply else 65535),
        "intensity": rows["intensity"],
    }
    if output.path.suffix == ".e57":  # PDAL skips our extension, and leaves normals in the scan's own frame
        return found
    return found | {"normals": np.column_stack([rows[f"normal{axis}"] for axis in "xyz"]), "depth": rows["depth"]}


def read_with_viewer(python: str, viewer: str, output: Output) -> dict[str, Floats]:
    saved = output.path.with_suffix(f".{viewer}.npz")
    program = f"import sys, numpy\npath = sys.argv[1]\n{VIEWERS[viewer]}"
    program += "numpy.savez(sys.argv[2], points=points, colours=colours, normals=normals)"
    run(python, "-c", program, output.path, saved)
    with np.load(saved) as arrays:
        return dict(arrays)


def fault_in(output: Output, read: Callable[[Output], dict[str, Floats]]) -> str | None:
    try:
        found = read(output)
    except subprocess.CalledProcessError as error:
        return f"exit status {error.returncode}: {error.stderr.strip()[-200:]}"
    except ValueError as error:
        return str(error)
    tolerances = {"points": POINT_TOLERANCE, "colours": 1 / 255}
    for name, values in found.items():
        truth = output.truth[name]
        if values.shape != truth.shape or not np.allclose(values, truth, 0, tolerances.get(name, 1e-5)):
            return f"its {name} differ"
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", default=sys.executable, help="a Python that has open3d and pymeshlab")
    python = parser.parse_args().python
    if not shutil.which("pdal"):
        sys.exit("pdal is not on the PATH; conda-forge has it")
    warnings.simplefilter("ignore")
    faults = []
    with tempfile.TemporaryDirectory() as name:
        for output in outputs(Path(name)):
            readers: dict[str, Callable[[Output], dict[str, Floats]]] = {"PDAL": read_with_pdal}
            if output.path.suffix == ".ply":
                readers |= {viewer: partial(read_with_viewer, python, viewer) for viewer in VIEWERS}
            for reader, read in readers.items():
                faults.append(fault_in(output, read))
                print(f"{output.path.name:18} {reader:10} {faults[-1] or 'ok'}", flush=True)
    print(f"{faults.count(None)} of {len(faults)} readings are right")
    return int(any(faults))


if __name__ == "__main__":
    sys.exit(main())
