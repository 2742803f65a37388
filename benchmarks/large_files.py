"""Registers and exports LAS files of 10, 30 and 100 million points, and writes E57. Needs 6 GB of temporary disk."""

import argparse
import os
import tempfile
from pathlib import Path

import laspy
import numpy as np

from dualreg_cy import export, register
from dualreg_cy.core.geometry import Floats, angle_deg

from .simulated import simulated_pair
from .tables import in_fresh_process, print_machine, print_table, timed

MILLIONS = (10, 30, 100)
E57_MILLIONS = 30
SPREAD_MM = 30  # of the copies of each simulated point


def _write(path: Path, points: Floats, millions: int) -> None:
    header = laspy.LasHeader(version="1.2", point_format=1)
    header.scales, header.offsets = np.full(3, 0.001), np.zeros(3)
    rng, records = np.random.default_rng(0), laspy.PackedPointRecord.zeros(1_000_000, header.point_format)
    jitter, cells = (
        rng.integers(-SPREAD_MM, SPREAD_MM + 1, (1_000_000, 3), np.int32),
        np.rint(1000 * points).astype(np.int32),
    )
    with laspy.open(path, "w", header=header) as writer:
        for part in np.array_split(cells, millions):
            records["X"], records["Y"], records["Z"] = (part[np.arange(len(records)) % len(part)] + jitter).T
            writer.write_points(records)


def _register_and_export(source: Path, target: Floats, output: Path) -> Floats:
    pair = register(source, target)
    export(source, output, pair.transform)
    return pair.transform


def plain_copy(source: Path, output: Path) -> None:
    with laspy.open(source) as reader, laspy.open(output, "w", header=reader.header) as writer:
        for chunk in reader.chunk_iterator(1_000_000):
            writer.write_points(chunk)


def _export_ratio(source: Path, output: Path, transform: Floats) -> str:
    times = []
    for call, more in ((export, [transform]), (plain_copy, [])) * 2:
        output.unlink(missing_ok=True)
        os.sync()
        times.append(timed(call, source, output, *more)[1])
    return f"{min(times[::2]) / min(times[1::2]):.2f}×"


def _e57_table(points: Floats, transform: Floats) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("in.las", "first.e57", "second.e57")]
        _write(files[0], points, E57_MILLIONS)
        for label, source, output in (("LAS to E57", *files[:2]), ("E57 to E57", *files[1:])):
            _, seconds, peak_mb = in_fresh_process(export, source, output, transform)
            rows.append([label, f"{seconds:.1f} s", f"{peak_mb} MB", f"{output.stat().st_size / 1e6:.0f} MB"])
    print_table(f"E57, {E57_MILLIONS} M points", ["", "export", "peak memory", "file"], rows)


def _las_table(points: Floats, target: Floats, truth: Floats) -> None:
    rows, times = [], []
    with tempfile.TemporaryDirectory() as folder:
        source, output, packed = (Path(folder, name) for name in ("in.las", "out.las", "in.laz"))
        for millions in MILLIONS:
            _write(source, points, millions)
            os.sync()
            transform, seconds, peak_mb = in_fresh_process(_register_and_export, source, target, output)
            times.append(seconds)
            ratios = [_export_ratio(source, output, transform), ""]
            if millions == MILLIONS[0]:
                plain_copy(source, packed)
                ratios[1] = _export_ratio(packed, Path(folder, "out.laz"), transform)
            error = angle_deg(np.linalg.inv(truth) @ transform)
            rows.append(
                [
                    f"{millions} M",
                    f"{seconds:.1f} s",
                    f"{seconds / times[0]:.1f}×",
                    f"{peak_mb} MB",
                    f"{error:.3f}°",
                    *ratios,
                ]
            )
    print_table(
        "Large files",
        ["points", "register and export", "ratio", "peak memory", "error", "export over a laspy copy, LAS", "LAZ"],
        rows,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only-e57", action="store_true")
    only_e57 = parser.parse_args().only_e57
    print_machine()
    cloud, other, pose = simulated_pair("town", 0, 600_000)
    if not only_e57:
        _las_table(cloud, other, pose)
    _e57_table(cloud, pose)
