# Sourced by demo.sh and test.sh: enter an environment with mbfc and the extras named in $EXTRAS.
# It is the active virtual environment, or else .venv in this clone, which is made if need be.
if [ -z "${VIRTUAL_ENV:-}" ]; then
    [ -x .venv/bin/python ] || python3 -m venv .venv
    . .venv/bin/activate
fi
echo "Installing mbfc into $VIRTUAL_ENV. The first time takes a few minutes." >&2
# Any torch from 2.6 on will do. Where there is none, take the one that mbfc is tested with.
python -m pip show --quiet torch 2>/dev/null || python -m pip install --quiet torch==2.13.0
python -m pip install --quiet --editable ".${EXTRAS:-}"
