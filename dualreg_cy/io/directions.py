"""The fields that must turn with a cloud: normals, waveform directions and the orientations of Gaussian splats."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np

from dualreg_cy.core.geometry import Floats, is_rigid, lengths, move, nearest_rigid, turn, unit_vectors

from .cloud_file import Chunk, CloudFile
from .field_names import NORMAL, NORMAL_ARRAYS, names_for

WAVEFORM_DIRECTION = ("x_t", "y_t", "z_t")
SPLAT_QUATERNION = ("rot_0", "rot_1", "rot_2", "rot_3")  # w first
_OTHER_QUATERNIONS = ({"qx", "qy", "qz", "qw"}, {"quat_x", "quat_y", "quat_z", "quat_w"})


def turn_normals(normals: Floats, transform: Floats) -> Floats:
    """Normals of the moved surface, at their old lengths."""
    cofactors = np.eye(4)
    cofactors[:3, :3] = np.linalg.inv(transform[:3, :3]).T
    with np.errstate(invalid="ignore", over="ignore"):
        return unit_vectors(turn(normals, cofactors)) * lengths(normals)[:, None]


def _turn_quaternions(quaternions: Floats, transform: Floats) -> Floats:
    from scipy.spatial.transform import Rotation  # slow to import, and few clouds need it

    x, y, z, w = Rotation.from_matrix(nearest_rigid(transform)[:3, :3]).as_quat()
    # Written out, since splats are stored at any length and Rotation would normalise them.
    product = np.array([[w, -x, -y, -z], [x, w, -z, y], [y, z, w, -x], [z, -y, x, w]])
    return np.asarray(np.einsum("ij,nj->ni", product, quaternions))


def turns(transform: Floats) -> bool:
    return not np.array_equal(transform[:3, :3], np.eye(3))


def moved_chunks(chunks: Iterable[Chunk], transform: Floats) -> Iterator[Chunk]:
    for chunk in chunks:
        fields = dict(chunk.fields)
        scalars = [name for name, values in fields.items() if values.ndim == 1 and values.dtype != object]
        arrays = [name for name in fields if name.lower() in NORMAL_ARRAYS and fields[name].shape[1:] == (3,)]
        groups = [
            (names_for(NORMAL, scalars) or arrays[:1], turn_normals),
            (WAVEFORM_DIRECTION, turn),
            (SPLAT_QUATERNION, _turn_quaternions),
        ]
        for names, turned in groups if turns(transform) else ():
            if names and set(names) <= {*scalars, *arrays}:
                vectors = turned(np.column_stack([fields[name] for name in names]).astype(np.float64), transform)
                for name, values in zip(names, np.split(vectors, len(names), axis=1), strict=True):
                    kind = np.promote_types(fields[name].dtype, np.float32)
                    fields[name] = values.reshape(fields[name].shape).astype(kind)
        with np.errstate(invalid="ignore"):
            moved = move(chunk.points, transform)
        yield replace(chunk, points=moved, fields=fields)


def require_turnable(file: CloudFile, names: Collection[str], transform: Floats, splats_turn: bool = True) -> None:
    lowered = {name.lower() for name in names}
    splats = set(SPLAT_QUATERNION) <= lowered
    left = {
        "the splats' rotations (rot_*)": splats and not splats_turn,
        "the splats' view-dependent colours (f_rest_*)": "f_rest_0" in lowered,
        "the splats' sizes (scale_*)": splats and not is_rigid(transform),
        "the quaternions": any(quaternion <= lowered for quaternion in _OTHER_QUATERNIONS),
    }
    if turns(transform) and (kinds := [kind for kind, is_left in left.items() if is_left]):
        file.refuse_unless_forced(f"{' and '.join(kinds)} would not follow the matrix")
