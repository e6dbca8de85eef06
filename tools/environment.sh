# shellcheck shell=bash
# Sourced by the other tools: makes sure that .venv holds the project with the extras named in
# $1, and puts it first on the PATH. Needs only Python 3.11 or later; MPI comes from PyPI.

project="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"

find_python() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python3.14 python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "error: found no Python 3.11 or later; set PYTHON to one" >&2
    return 1
}

# mpiexec listens on every interface, so where Linux allows it the command gets only loopback.
on_loopback() {
    local isolated=(unshare --net)
    ((EUID == 0)) || isolated+=(--map-root-user)
    if "${isolated[@]}" ip link set lo up 2>/dev/null; then
        "${isolated[@]}" sh -c 'ip link set lo up && exec "$@"' sh "$@"
    else
        "$@"
    fi
}

set_up_environment() {
    local venv="$project/.venv" python
    # The stamp goes stale when the dependencies change or the checkout moves.
    local stamp="$venv/installed-$1" wanted
    wanted="$project $(cksum <"$project/pyproject.toml")"
    if [[ ! -f "$stamp" || "$(<"$stamp")" != "$wanted" ]]; then
        python="$(find_python)" || return
        echo "Setting up $venv ..." >&2
        if ! "$venv/bin/pip" --version >/dev/null 2>&1; then
            "$python" -m venv --clear "$venv" || return
        fi
        "$venv/bin/python" -m pip install --quiet --no-compile --editable "${project}[$1]" || return
        # pip would compile on one core, and the libraries' own tests too.
        "$venv/bin/python" -m compileall -qq -j 0 -x '/site-packages/(.*/)?tests/' "$venv/lib" || true
        echo "$wanted" >"$stamp"
    fi
    export PATH="$venv/bin:$PATH"
}
