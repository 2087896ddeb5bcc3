#!/usr/bin/env bash
# Set up all that the tests need, then run them. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

# Real programs that the tests compare with, or run as clients.
install_programs() {
    command -v dcm2niix && command -v chromium && command -v dwibiascorrect && return
    local sudo=
    [ "$(id -u)" = 0 ] || sudo=sudo
    command -v apt-get && $sudo apt-get update -qq &&
        $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq dcm2niix chromium mrtrix3
}
{
    install_programs >/dev/null ||
        echo "No dcm2niix, chromium or mrtrix3. Outside CI, their tests are skipped." >&2
} &
programs=$!

# The real ANTs pins older versions of NumPy and SciPy, so it gets an environment of its own.
export MBFC_PEERS="${MBFC_PEERS:-$PWD/.venv-peers}"
{
    [ -x "$MBFC_PEERS/bin/python" ] || python3 -m venv "$MBFC_PEERS"
    "$MBFC_PEERS/bin/python" -m pip install --quiet antspyx==0.6.3
} &
peers=$!
EXTRAS='[test]'
. scripts/setup.sh
scripts/install-label.sh
wait $programs
wait $peers
python -m pytest --numprocesses auto --dist worksteal "$@"
