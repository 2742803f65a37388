"""Each cloud that we write records the matrices that were applied to it."""

import json
import re
from pathlib import Path

import numpy as np

from .reading import E57_SIGNATURE, require_e57

# How LAS and PLY outputs introduce their matrix. This belongs to a stored format.
_RECORDED = re.compile(rb"(?:Applied transform \(JSON\)|comment dualreg transform )[^\[]*(\[\[.*?\]\])")
UNMOVED = json.dumps(np.eye(4).tolist())
HEADER_BYTES = 1 << 20  # a header with all its records is rarely a tenth of this


def _applied_matrices(path: Path) -> list[str]:
    with path.open("rb") as stream:
        header = stream.read(HEADER_BYTES)
    if header.startswith(E57_SIGNATURE):  # its description comes last, and is cut up by checksums
        require_e57(path)
        from .e57.tree import applied_transforms

        return applied_transforms(path)
    return [matrix.decode("latin-1") for matrix in _RECORDED.findall(header)]


def has_been_moved(path: Path) -> bool:
    """Tells whether a cloud records a matrix that moved it. One that we only converted records the identity."""
    return any(matrix != UNMOVED for matrix in _applied_matrices(path))


def was_last_moved_by(path: Path, transform: list[list[float]] | None) -> bool:
    return _applied_matrices(path)[-1:] == [json.dumps(transform)]
