# Shared by the scripts beside it. Each works in a folder of its own, and keeps what it has downloaded there.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-$PWD/.venv/bin/python}
work=${DUALREG_CROSS:-$PWD/build/cross}/$(basename "$0")
target=$work/python
version=3.11
export DUALREG_OPENMP=1 OMP_WAIT_POLICY=passive
unset PYTHONPATH
mkdir -p "$work"

# fetch_python CONDA_PLATFORM [PACKAGE...]
fetch_python() {
    [ -d "$target" ] || CONDA_OVERRIDE_GLIBC=2.28 CONDA_OVERRIDE_OSX=13 CONDA_OVERRIDE_WIN=10 \
        micromamba create -q -y -p "$target" -c conda-forge --platform "$@" "python=$version"
}

# fetch_libraries FOLDER [PIP_ARGUMENT...]: what the library and its tests need on every system.
fetch_libraries() {
    [ -d "$1/hypothesis" ] && return
    "$python" - >"$work/requirements.txt" <<'PYTHON'
import tomllib
with open("pyproject.toml", "rb") as stream:
    names = tomllib.load(stream)["project"]["dependencies"]
print(*(name for name in names if not name.startswith(("prefect", "pye57", "tzdata"))), "pytest", "hypothesis", sep="\n")
PYTHON
    "$python" -m pip install -q --no-compile --only-binary :all: --python-version $version --upgrade \
        -r "$work/requirements.txt" --target "$@"
}

# build_tree [BUILD_EXT_ARGUMENT...]: the package and its tests, in $work/tree.
build_tree() {
    "$python" setup.py -q build --build-lib "$work/tree" --build-temp "$work/objects" \
        build_ext --parallel "${JOBS:-1}" "$@"
    cp -r tests benchmarks synthetic pyproject.toml "$work/tree"
    cd "$work/tree"
}
