# Shared by the scripts in this folder, which source it:
#
#     . "$(dirname "$0")/venv.sh"
#     use_venv .venv-test test,duckdb     # a folder in the checkout, and the extras, if any
#
# Afterwards `python` is that environment's, with the checkout installed in it as editable, and
# $ROOT is the checkout. Set PYTHON to choose the interpreter that the environment is made from.

ROOT="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"

fail() {
    printf '%s\n' "$*" >&2
    exit 1
}

can_make_venv() {
    "$1" -c 'import ensurepip, sys, venv; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}

find_python() {
    local candidate
    if [ -n "${PYTHON:-}" ]; then
        can_make_venv "$PYTHON" || fail "PYTHON=$PYTHON is not Python 3.11 or later with venv."
        printf '%s\n' "$PYTHON"
        return
    fi
    for candidate in python3 python python3.14 python3.13 python3.12 python3.11; do
        if can_make_venv "$candidate"; then
            printf '%s\n' "$candidate"
            return
        fi
    done
    fail "Python 3.11 or later is needed, with its venv module (python3-venv on Debian and" \
        "Ubuntu). Install it, or set PYTHON to its path."
}

# Arguments after the extras are further requirements. Installs again only when pyproject.toml, the
# arguments or the checkout's place has changed.
use_venv() {
    local folder="$ROOT/$1" extras="${2:-}" python wanted
    wanted="$ROOT ${*:2} $(cksum <"$ROOT/pyproject.toml")"
    if [ "$(cat "$folder/place" 2>/dev/null)" != "$ROOT" ] ||
        ! "$folder/bin/python" -c '' 2>/dev/null; then
        python="$(find_python)" || exit 1
        echo "Making $folder" >&2
        "$python" -m venv --clear "$folder" || fail "$python could not make $folder."
        printf '%s\n' "$ROOT" >"$folder/place"
    fi
    if [ "$(cat "$folder/installed" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing galley-mlir${extras:+[$extras]} in $folder" >&2
        (cd "$ROOT" && "$folder/bin/python" -m pip install --quiet --disable-pip-version-check \
            --editable ".${extras:+[$extras]}" "${@:3}" >&2) ||
            fail "The installation in $folder failed."
        printf '%s\n' "$wanted" >"$folder/installed"
    fi
    export VIRTUAL_ENV="$folder" PATH="$folder/bin:$PATH"
    hash -r
}

# Takes PyTorch's CPU build where pip is set up to offer one, as by PIP_EXTRA_INDEX_URL. The plain
# build of the same version runs on CPUs too, but on Linux it brings gigabytes of CUDA.
add_torch() {
    local install=(python -m pip install --quiet --disable-pip-version-check)
    "${install[@]}" 'torch==2.13.0+cpu' 2>/dev/null || "${install[@]}" 'torch==2.13.0'
    python -c 'import galley_mlir.torch' || fail "PyTorch does not load, so its tests would skip."
}
