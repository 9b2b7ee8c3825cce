# Sourced by the other scripts: `install EXTRA` leaves the project in .venv, and that on the PATH.
cd "$(dirname "$0")/.."

install() {
    local stamp=".venv/installed-$1" wanted
    wanted="$PWD $(cat pyproject.toml scripts/constraints.txt | cksum)"
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        local python="${PYTHON:-python3}"
        "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11) and "delay_gym needs Python 3.11 or newer: set PYTHON")'
        echo "Installing into .venv; this takes a few minutes, once." >&2
        "$python" -m venv .venv
        .venv/bin/python -m pip install --quiet --disable-pip-version-check -c scripts/constraints.txt -e ".[$1]"
        .venv/bin/python -c 'import gymnasium; gymnasium.make("delay_gym:DelayedDoubleIntegrator-v0").reset()'
        echo "$wanted" > "$stamp"
    fi
    export PATH="$PWD/.venv/bin:$PATH"
}
