#!/usr/bin/env bash
# Set up, then correct the given scan or a generated phantom, and draw the result into demo/.
set -euo pipefail
pushd "$(dirname "$0")/.." >/dev/null
. scripts/setup.sh
popd >/dev/null
mbfc demo "$@"
echo "To use mbfc in this shell: source $VIRTUAL_ENV/bin/activate"
