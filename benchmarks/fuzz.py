"""Fuzzes our own parsers with atheris, under caps on time and memory. Any exception but InputError is a finding."""

import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["dualreg_cy"]):
    from dualreg_cy import Cloud, InputError, export, read_cloud
    from dualreg_cy.io.matrix import read_matrix

LIMITS = ["-max_total_time=300", "-rss_limit_mb=2000", "-timeout=10", "-max_len=4000", "-artifact_prefix=build/"]
PLY = "ply\nformat {} 1.0\nelement vertex 2\nproperty float x\nproperty float y\nproperty float z\n{}end_header\n"
PCD = "VERSION .7\nFIELDS x y z rgb\nSIZE 4 4 4 4\nTYPE F F F U\nCOUNT 1 1 1 1\nWIDTH 2\nHEIGHT 1\nPOINTS 2\nDATA {}\n"
SEEDS = [
    PLY.format("ascii", "element face 1\nproperty list uchar int vertex_indices\n") + "1 2 3\n4 5 6\n3 0 1 1\n",
    PLY.format("binary_little_endian", "property list uchar int views\n") + "\0" * 26,
    PLY.format("binary_big_endian", "") + "A" * 24,
    PCD.format("ascii") + "1 2 3 4\n5 6 7 8\n",
    PCD.format("binary") + "A" * 32,
    PCD.format("binary_compressed") + "\x21\0\0\0\x20\0\0\0\x1f" + "A" * 32,
    "1\n2\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n1 2 3 0.5\n0 0 0 0.5\n",
    'Title\nName;X;Y;Z;R;G;B\n"a";1,5;2;3;4;5;6\n',
    "2\n1 2 3 -5 1 2 3\n4 5 6 7 1 2 3\n",
    'Grid Northing,Grid Easting,RL,Intensity,Note\nmm,mm,mm\n1,2,3,0.5,"a\nb"\n4,,6,-1,c\n',
    "Aa Bb Cc Dd\n1 2 3 4\n5 6 7 8\n",
    "1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n",
    "1.0e+03 *\nT = [1 0 0 0; 0 1 0 0; 0 0 1 0];\n",
    '{"verdict": "good", "transform": [[1,0,0,0],[0,1,0,0],[0,0,1,0],[0,0,0,1]]}',
]


def main(folder: Path) -> None:
    corpus, case = folder / "corpus", folder / "case"
    cloud = Cloud(np.eye(3), np.eye(3), crs=32632)
    for ending in ("las", "laz"):
        export(cloud, corpus / f"seed.{ending}")
    for number, text in enumerate(SEEDS):
        (corpus / str(number)).write_text(text)
    turn = np.eye(4)[[1, 2, 0, 3]]

    def one(data: bytes) -> None:
        case.write_bytes(data)
        with suppress(InputError):
            read_matrix(case)
        with suppress(InputError):
            read_cloud(case)
            export(case, folder / ("out.las", "out.ply")[len(data) % 2], turn)

    warnings.simplefilter("ignore")
    Path("build").mkdir(exist_ok=True)
    atheris.Setup([sys.argv[0], str(corpus), *LIMITS, *sys.argv[1:]], one)
    atheris.Fuzz()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
