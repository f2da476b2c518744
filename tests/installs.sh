#!/usr/bin/env bash
# Installs flexloop from a wheel and from a git URL, and runs the start of the main job with each, outside the checkout.
# usage: installs.sh PYTHON, whose environment lends the dependencies.
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

check() {
    "$python" -m pip install --quiet --no-deps --target "$1" "$2"
    for name in agents scenarios simulators tests; do test ! -e "$1/$name"; done
    export PYTHONPATH=$scratch/$1
    "$python" -c 'import flexloop.agents as a, os; assert a.__file__.startswith(os.environ["PYTHONPATH"])'
    "$1/bin/flexloop" run --set time.steps=2 --out "run-$1" >"$1.log" 2>&1 || { cat "$1.log"; return 1; }
    grep -q '"steps_violated": 0' "run-$1/summary.json"
    grep -q '"complete": true' "run-$1/summary.json"
    echo "The $1 install runs simbench-day."
}

git clone --quiet "$checkout" source
"$python" -m pip wheel --quiet --no-deps --wheel-dir dist ./source
check wheel dist/*.whl &
first=$!
check git "git+file://$checkout" &
second=$!
wait "$first"
wait "$second"
