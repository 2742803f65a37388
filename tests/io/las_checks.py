"""Compares a LAS file with its export, through laspy and both LAZ decoders."""

import json
import struct

import laspy
import numpy as np

from dualreg_cy.core.geometry import move

DIRECTIONS = [("x_t", "y_t", "z_t"), ("NormalX", "NormalY", "NormalZ")]
REPLACED_USERS = (b"laszip encoded", b"copc", b"dualreg")


def raw_records(path):
    """Each VLR and EVLR as its bytes."""
    data = path.read_bytes()
    at, points_at, count = struct.unpack_from("<HII", data, 94)
    found = []
    while len(found) < count and at + 54 <= points_at:
        found.append(data[at : at + 54 + struct.unpack_from("<H", data, at + 20)[0]])
        at += len(found[-1])
    at, count = struct.unpack_from("<QI", data, 235) if data[25] == 4 else (0, 0)
    if data[25] == 3:
        (at,) = struct.unpack_from("<Q", data, 227)
        count = 0 < at < len(data)
    for _ in range(count):
        found.append(data[at : at + 60 + struct.unpack_from("<Q", data, at + 20)[0]])
        at += len(found[-1])
    return found


def carried(path):
    return [record for record in raw_records(path) if not record[2:].startswith(REPLACED_USERS)]


def assert_only_moved(source, output, transform):
    before = laspy.read(source)
    for backend in (laspy.LazBackend.Lazrs, laspy.LazBackend.Laszip):
        after = laspy.read(output, laz_backend=backend)
        assert np.linalg.norm(after.xyz - move(before.xyz, transform), axis=1).max() < 0.0005
        assert after.points.array.dtype == before.points.array.dtype
        turned = [names for names in DIRECTIONS if names[0] in before.points.array.dtype.names]
        for names in turned:
            old, new = (np.column_stack([las[name] for name in names]) for las in (before, after))
            np.testing.assert_allclose(new, old @ transform[:3, :3].T, atol=1e-6 * np.abs(old).max())
        for name in set(before.points.array.dtype.names) - {"X", "Y", "Z", *sum(turned, ())}:
            assert after.points.array[name].tobytes() == before.points.array[name].tobytes(), name
    np.testing.assert_allclose([after.header.mins, after.header.maxs], [after.xyz.min(0), after.xyz.max(0)], 0, 1e-7)
    assert list(after.header.number_of_points_by_return[:5]) == list(np.bincount(after.return_number, None, 6)[1:6])
    assert after.header.are_points_compressed == (output.suffix == ".laz")
    assert output.read_bytes()[26:94] == source.read_bytes()[26:94]  # system, software and date
    if DIRECTIONS[1] in turned:  # their stated ranges no longer hold
        assert [len(record) for record in carried(output)] == [len(record) for record in carried(source)]
    else:
        assert carried(output) == carried(source)
    recorded = [record for record in raw_records(output) if record[2:].startswith(b"dualreg")]
    assert json.loads(recorded[-1][54:])["transform"] == transform.tolist()
