"""Each cloud that we write records the matrices that were applied to it."""

import json
from pathlib import Path

import numpy as np

from .reading import E57_SIGNATURE, require_e57

# How LAS and PLY outputs introduce their matrix. They belong to a stored format.
MATRIX_LABELS = (b"Applied transform (JSON)", b"comment dualreg transform ")
UNMOVED = json.dumps(np.eye(4).tolist()).encode()
HEADER_BYTES = 1 << 20  # a header with all its records is rarely a tenth of this


def has_been_moved(path: Path) -> bool:
    """Tells whether a cloud records a matrix that moved it. One that we only converted records the identity."""
    with path.open("rb") as stream:
        header = stream.read(HEADER_BYTES)
    if header.startswith(E57_SIGNATURE):  # its description comes last, and is cut up by checksums
        require_e57(path)
        from .e57.tree import applied_transforms

        return any(matrix.encode() != UNMOVED for matrix in applied_transforms(path))
    return sum(map(header.count, MATRIX_LABELS)) > header.count(UNMOVED)
