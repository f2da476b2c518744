#!/usr/bin/env bash
# Installs the last commit from a wheel and from a git URL, and runs the start of the main job outside the checkout.
# usage: installs.sh PYTHON, whose environment lends the dependencies.
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

git clone --quiet "$checkout" source
"$python" -m pip wheel --quiet --no-deps --wheel-dir dist ./source
"$python" -m pip install --quiet --no-deps --no-compile --target wheel dist/*.whl
"$python" -m pip install --quiet --no-deps --no-compile --target git "git+file://$checkout"

# Both hold the same files, and all that the checkout has. So one run speaks for both.
diff -r wheel/flexloop git/flexloop
mv source/agents source/scenarios source/simulators source/flexloop/
diff -r --exclude __pycache__ source/flexloop wheel/flexloop
for name in agents scenarios simulators tests; do test ! -e "wheel/$name"; done

# Saves compiling again. The cache is keyed by the kernel's text, so it serves only if that is the same.
kernel=flexloop/regions/kernel
mkdir -p "wheel/$kernel/__pycache__"
find "$checkout/$kernel" -name '*.nb[ic]' -exec cp {} "wheel/$kernel/__pycache__" ';'
touch -r "$checkout/$kernel/entry.py" "wheel/$kernel/entry.py"

export PYTHONPATH=$scratch/wheel
"$python" -c 'import flexloop.agents as a, os; assert a.__file__.startswith(os.environ["PYTHONPATH"])'
wheel/bin/flexloop run --set time.steps=2 --out run >log 2>&1 || { cat log; exit 1; }
grep -q '"steps_violated": 0' run/summary.json
grep -q '"complete": true' run/summary.json
test -s run/report.html
echo "The wheel and the git install are the same, and run simbench-day."
