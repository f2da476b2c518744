"""Valid inputs with random damage: the outcome is a run or a clear refusal, and comes soon.

FLEXLOOP_DRAWS multiplies the number of draws, for a longer search. A failure names its seed and keeps its file.
"""

import io
import os
import random
import re
import time
import traceback
import zipfile

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from flexloop import InputError
from flexloop.agents.settings import ControllerSettings
from flexloop.agents.vetting import in_mva, region_fault
from flexloop.grid.tables import ELEMENTS, copied
from flexloop.results.report import write_report
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from flexloop.simulators.bridge import envelopes, samples
from tests.support.bus_branch import RAW, UCT
from tests.support.cgmes import Cgmes, case
from tests.support.chain import add_battery, chain
from tests.support.exports import FORMS, LOAD, rows
from tests.support.grids import mv_grid
from tests.support.profile_files import named_grid, read_set, whole

pytestmark = pytest.mark.slow

DRAWS = float(os.environ.get("FLEXLOOP_DRAWS", "1"))
CPU_S = 30  # tells a hang from work; a draw takes well under a second
NUMBERS = ["0", "-1", "1", "2", "0.5", "24", "99", "2200", "1e-9", "1e-300", "1e9", "1e308", "-1e308", "9" * 25]
WORDS = ["", "null", "NaN", "nan", "inf", "true", "[]", "{}", "x", "ü\u202e", "n/e", "UTC", "0001-01-01", "9999-12-31"]
MARKS = [*"\0\n\t\"',;.:-+/\\([{%#=", " - ", "x" * 5000]
TOKENS = (r"-?\d+(\.\d+)?", r"-?\d+(\.\d+)?", r"\d+", r"[A-Za-z_]+")


def mutated(text, draw):
    """One to three changes, most of which leave the syntax whole and so get further."""
    for _ in range(draw.choice([1, 1, 2, 3])):
        kind, lines, at = draw.random(), text.split("\n"), draw.randrange(len(text) + 1)
        if kind < 0.7 and (tokens := list(re.finditer(draw.choice(TOKENS), text))):
            token = draw.choice(tokens)
            new = draw.choice(draw.choice([NUMBERS, NUMBERS, WORDS, [one[0] for one in tokens]]))
            text = text[: token.start()] + new + text[token.end() :]
        elif kind < 0.85:
            k = draw.randrange(len(lines))
            lines[k : k + 1] = draw.choice([[], [lines[k]] * 2, [draw.choice(lines)]])
            text = "\n".join(lines)
        else:
            text = text[:at] + (draw.choice(MARKS) + text[at + draw.randrange(3) :] if kind < 0.97 else "")
    return text


def survive(count, attempt, refusal=InputError):
    """`attempt(draw, seed)` must return or refuse, and both must happen, or the damage would test nothing."""
    failures, refused, count = [], 0, round(count * DRAWS)
    for seed in range(count):
        began = time.process_time()
        try:
            attempt(random.Random(seed), seed)
        except refusal as error:
            refused += 1
            failures += [] if str(error).strip() else [f"seed {seed}: a refusal without a reason"]
        except Exception as error:
            place = [one for one in traceback.extract_tb(error.__traceback__) if "-packages" not in one.filename][-1]
            failures.append(f"seed {seed}: {error!r:.150} in {place.name}, line {place.lineno}")
        if time.process_time() - began > CPU_S:
            failures.append(f"seed {seed}: too slow")
    assert not failures, "\n".join(failures)
    assert 0 < refused < count


def test_profile_files(tmp_path):
    net = named_grid()

    def attempt(draw, seed):
        text, _, keys = draw.choice(list(FORMS.values()))
        keys = keys | draw.choice([{}, {}, {"timezone": "Europe/Berlin"}, {"stamps": "end"}, {"year": 2024}])
        series = read_set(tmp_path, {f"{seed}.csv": mutated(text, draw)}, net, **keys)
        start, _ = series.reach(interval := pd.Timedelta("15min"))
        list(series.gaps(start, start + 4 * interval))
        profiles = series.profiles(start, 4, 900)
        assert np.isfinite(profiles.factors).all()
        assert (np.diff(profiles.times.asi8) > 0).all()
        assert all(one.first <= one.last for one in (one.summary() for one in series.series))

    survive(80, attempt)


def test_workbooks_and_parquet_files(tmp_path):
    net, book = named_grid(), io.BytesIO()
    frame = pd.DataFrame(
        {LOAD: [1.5, 2, 3], "sgen.0.p_mw": [4, 5, 6]}, pd.date_range("2026-03-13", periods=3, freq="h")
    )
    frame.to_excel(book)

    def attempt(draw, seed):
        path = tmp_path / f"{seed}{draw.choice(['.xlsx', '.parquet'])}"
        if path.suffix == ".parquet":
            data = bytearray(frame.to_parquet())
            data[draw.randrange(len(data))] = draw.randrange(256)
            path.write_bytes(data)
        else:
            with zipfile.ZipFile(book) as source, zipfile.ZipFile(path, "w") as target:
                for name in source.namelist():
                    text = source.read(name).decode()
                    target.writestr(name, mutated(text, draw) if name.endswith("sheet1.xml") else text)
        assert np.isfinite(whole(read_set(tmp_path, {path.name: None}, net), 3600).factors).all()

    survive(20, attempt)


CASE = """function mpc = small
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1.02 0 110 1 1.1 0.9;
2 2 20 5 0 2 1 1 0 110 1 1.1 0.9;
3 1 4 1 0 0 1 1 0 20 1 1.05 0.95;
];
mpc.gen = [
1 0 0 90 -90 1.02 100 1 200 0;
2 10 0 20 -20 1.01 100 1 40 0;
];
mpc.branch = [
1 2 0.01 0.05 0.02 80 0 0 0 0 1 -360 360;
2 3 0.01 0.4 0 25 0 0 1.01 0 1 -360 360;
];
mpc.bus(:, [3 4]) = mpc.bus(:, [3 4]) / 2;
"""
SCENARIO = """[grid]
file = "grid.json"
boundary_kv = 60
[grid.limits.hv]
max_vm_pu = 1.1
[profiles]
file = ["a.csv", "b.csv"]
loads = "house"
normalise = true
timezone = "Europe/Berlin"
per_file."b.csv" = { period_s = 1800, missing = [-1] }
[time]
start = 2026-03-13T00:00:00
steps = 2
interval_s = 900
[flexibility]
q_per_rated = 0.3
element."sgen.1" = { cos_phi = 0.9, min_p_share = 0.2 }
[links]
delay_s = 0.5
[[events]]
at_s = 900
element = "line.1"
in_service = false
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mutations")
    pp.to_json(mv_grid(), str(folder / "grid.json"))
    (folder / "a.csv").write_text(rows("time,house", 1, 2, 3))
    (folder / "b.csv").write_text("step,sgen.0.p_mw\n0,1\n1,2")
    (folder / "scenario.toml").write_text(SCENARIO)
    prepare(load_scenario(folder / "scenario.toml"))
    return folder


def run_what_passes(scenario, folder):
    """What `flexloop check` lets through has to run, so from there on a refusal is a fault too."""
    study = prepare(scenario)
    try:
        run = execute(study, folder / "run", overwrite=True, steps=range(1))
    except InputError as error:
        raise RuntimeError(str(error)) from error
    assert len(run.steps) == 1
    assert write_report(run).exists()


def grid_scenario(path):
    return load_scenario("simbench-day", {"grid": {"file": path}, "time": {}})


def test_scenario_files(folder):
    def attempt(draw, seed):
        (folder / f"{seed}.toml").write_text(mutated(SCENARIO, draw), encoding="utf-8")
        run_what_passes(load_scenario(folder / f"{seed}.toml"), folder)

    survive(16, attempt)


@pytest.mark.parametrize("kind", [".json", ".m", ".raw", ".uct"])
def test_grid_files(kind, folder):
    text = {".m": CASE, ".raw": RAW, ".uct": UCT}.get(kind) or (folder / "grid.json").read_text()
    # Most of a small net's file is empty tables and standard types, so the filled tables get most of the damage.
    parts = [match.span() for match in re.finditer(r'\\"index\\":\[\d.*', text)] + [(0, len(text))]

    def attempt(draw, seed):
        first, last = draw.choice(parts)
        path = folder / f"{seed}{kind}"
        path.write_text(text[:first] + mutated(text[first:last], draw) + text[last:], encoding="utf-8")
        run_what_passes(grid_scenario(path), folder)

    survive(8, attempt)


def test_values_of_a_net(folder):
    """Damage to a file's text seldom gets as far as the run."""
    sound = add_battery(chain(dsos=1, rating_ka=0.12), 5)
    pp.create_gen(sound, 1, 5.0, 1.02, min_q_mvar=-9, max_q_mvar=9)
    pp.create_shunt(sound, 2, 3.0)
    pp.create_transformer3w(sound, 1, pp.create_bus(sound, 20), pp.create_bus(sound, 10), "63/25/38 MVA 110/20/10 kV")
    cells = [
        (t, k, name) for t in ELEMENTS for k in sound[t].index for name in sound[t].select_dtypes(["number", bool])
    ]

    def attempt(draw, seed):
        net = copied(sound)
        for table, index, column in draw.sample(cells, draw.choice([1, 2, 4])):
            net[table][column] = net[table][column].astype(float)
            net[table].loc[index, column] = float(draw.choice([*NUMBERS, "nan", "inf"]))
        pp.to_json(net, str(folder / f"values-{seed}.json"))
        run_what_passes(grid_scenario(folder / f"values-{seed}.json"), folder)

    survive(8, attempt)


def test_cgmes_models(folder):
    def attempt(draw, _):
        model = Cgmes(draw.choice([2, 3]))
        model.machine("wind", "town", 30)
        model.machine("hydro", "south", 9)
        model.regulate("hydro", draw.choice(["hydro.1", "D.1"]), draw.choice([20, 112]))
        model.tap("PhaseTapChangerSymmetrical", "shifter", "T.end2", 1, voltageStepIncrement=1, xMin=1, xMax=2)
        model.limit("L.1", 90)
        model.store(case())
        for _, values in draw.sample(list(model.objects.values()), draw.choice([1, 3, 6])):
            key = draw.choice(list(values))
            others = [f"#{name}" for name in model.objects] if str(values[key])[0] == "#" else NUMBERS
            values[key] = draw.choice(draw.choice([others, others, ["x", "NaN", "false"]]))
        run_what_passes(grid_scenario(model.write(folder)), folder)

    survive(8, attempt)


SQUARE = "[[-1, -1], [1, -1], [1, 1], [-1, 1]]"
FRAMES = [
    '[{"ts": {"origin": [1, 2]}, "sequence": 7, "data": [1.5, -0.5]}]',
    '{"sequence": 3, "messages": [{"kind": "region", "dso": "a", "time_ms": 0, "sequence": 3,\n'
    '"baseline": {"p_mw": 0.5, "q_mvar": 0, "vm_pu": 1},\n'
    '"halfspaces": [[1, 0, 0, 1], [-1, 0, 0, 1], [0, 1, 0, 1], [0, -1, 0, 1]],\n'
    f'"slices": [{{"vm_pu": 0.95, "boundary": {SQUARE}}}, {{"vm_pu": 1.05, "boundary": {SQUARE}}}]}}], "wake_ms": 5}}',
]


def test_bridge_frames():
    def vet(frame):
        if frame.startswith(b"["):
            assert all(abs(power) < 2 * samples.MAX_MVA for _, power in samples.read_measured(frame))
            return
        ((_, answer),) = envelopes.read_answer(frame)
        for offer in (message for message in answer.messages if message.kind == "region"):
            try:  # the bridge expects no error from here on
                fault = region_fault(offer, ControllerSettings())
                assert fault or np.isfinite(in_mva(offer).halfspaces).all()
            except ValueError as error:
                raise RuntimeError(str(error)) from error

    for frame in FRAMES:
        vet(frame.encode())
    survive(150, lambda draw, _: vet(mutated(draw.choice(FRAMES), draw).encode()), ValueError)
