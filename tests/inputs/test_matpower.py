"""MATPOWER cases, against the format's own equations."""

import numpy as np
import pytest

from flexloop import InputError
from flexloop.grid.network import Network
from flexloop.grid.start import flat_start
from flexloop.inputs.grids.files import read_grid
from flexloop.inputs.grids.matpower_script import read_script
from flexloop.inputs.grids.remarks import take_remarks
from tests.support.bus_branch import (
    _quick_converters,  # noqa: F401
    branch,
    bus,
    equations,
    gen,
    read,
    script,
    uncontrolled,
)

pytestmark = pytest.mark.usefixtures("_quick_converters")
LEVELS = [bus(1, 3, kv=220), bus(2, 1, 20, 7, kv=220), bus(3, 1, 30, 10)]
HELD = [bus(1, 3), bus(2, 1, 20, 7), bus(3, 2, 60, 20)]
PLAIN = {"bus": LEVELS, "gen": [gen(1)], "branch": [branch(1, 2), branch(2, 3)]}
CASES = {
    "first generator off": {"bus": HELD, "gen": [gen(1), gen(3, 10, 0, on=0), gen(3, 10)]},
    "first slack generator off": {"bus": HELD, "gen": [gen(1, on=0), gen(1), gen(3, 10)]},
    "setpoints that differ at a bus": {"bus": HELD, "gen": [gen(1), gen(3, 10, 1.04), gen(3, 10, 1.0)]},
    "power beyond its bounds": {"gen": [gen(1), gen(3, 25, mvar=12, q_max=5, p_max=10)]},
    "infinite bounds": {"gen": [gen(1), gen(3, 25, q_max=np.inf, p_min=-np.inf, p_max=np.inf)]},
    "tap with charging": {"branch": [branch(1, 2), branch(2, 3, b=0.1, tap=1.02)]},
    "open branch between levels": {"branch": [branch(1, 2), branch(2, 3), branch(1, 3, b=-0.001, on=0)]},
    "open unrated branch": {"branch": [branch(1, 2), branch(2, 3), branch(1, 3, b=0.1, mva=0, on=0)]},
    "no reactance": {"branch": [branch(1, 2, x=0), branch(2, 3, x=0)]},
    "numbers from 0": {"bus": [bus(0, 3), bus(1, 1, 20)], "gen": [gen(0)], "branch": [branch(0, 1)]},
}


@pytest.mark.parametrize("name", CASES)
def test_case_meets_the_equations(name, tmp_path):
    case = PLAIN | CASES[name]
    np.testing.assert_allclose(uncontrolled(read(tmp_path / "c.m", script(case)))[0], equations(case), atol=1e-6)


def random_case(rng):
    def maybe(chance, low, high):
        return rng.uniform(low, high) * (rng.random() < chance)

    numbers = rng.choice(np.arange(1, 40), rng.integers(4, 9), replace=False)
    kinds = [3, *rng.choice([1, 1, 2, 2, 3], len(numbers) - 1)]
    buses = [
        bus(
            n,
            kind,
            maybe(0.8, -5, 15),
            maybe(0.8, -4, 6),
            rng.choice([0, 20, 110, 110, 380]),
            maybe(0.2, 0, 2),
            maybe(0.3, -5, 5),
        )
        for n, kind in zip(numbers, kinds, strict=True)
    ]
    gens = [gen(numbers[0])] + [
        gen(
            at,
            maybe(0.9, -3, 15),
            rng.uniform(0.98, 1.04),
            rng.random() < 0.6,
            maybe(0.5, -5, 5),
            *rng.choice([(3, 5, 8), (np.inf, 0, np.inf)]),
        )
        for at in rng.choice(numbers, 6)
    ]
    ends = [(numbers[k], rng.choice(numbers[:k]), True) for k in range(1, len(numbers))]
    ends += [(*rng.choice(numbers, 2, replace=False), rng.random() < 0.5) for _ in range(4)]
    branches = [
        branch(
            *rng.permutation(pair),
            maybe(0.8, 0, 0.04),
            rng.uniform(0.03, 0.15),
            maybe(0.6, -0.05, 0.1),
            maybe(0.6, 20, 90),
            maybe(0.4, 0.94, 1.06),
            maybe(0.2, -6, 6),
            on,
        )
        for *pair, on in ends
    ]
    return {"bus": buses, "gen": list(rng.permutation(gens)), "branch": branches}


@pytest.mark.parametrize("seed", range(20))
def test_random_case_meets_the_equations_and_keeps_its_ratings(seed, tmp_path):
    case = random_case(np.random.default_rng(seed))
    voltage, loading = uncontrolled(read(tmp_path / "c.m", script(case)))
    expected = equations(case)
    np.testing.assert_allclose(voltage, expected, atol=1e-6)
    at = dict(zip((row[0] for row in case["bus"]), expected, strict=True))
    for start, end, r, x, b, mva, _, _, tap, shift, on in case["branch"]:
        if mva and on:
            ratio = (tap or 1) * np.exp(1j * np.radians(shift))
            percent = (
                1e4
                / mva
                * abs((at[start] / ratio - at[end]) / complex(r, x))
                * max(abs(at[start] / ratio), abs(at[end]))
            )
            charging = 1e4 / mva * abs(b) * 0.8  # at most this much is added at an end
            assert min(abs(one - percent) for one in loading.values()) < charging + 1e-3


def test_rating_between_levels(tmp_path):
    case = PLAIN | {"branch": [branch(1, 2), branch(2, 3, b=-0.001, mva=10)]}
    loading = uncontrolled(read(tmp_path / "c.m", script(case)))[1]
    assert loading["trafo.0"] == pytest.approx(100 * abs(30 + 10j) * abs(np.divide(*equations(case)[1:])) / 10, abs=0.5)


def test_first_pv_bus_stands_in_for_a_dead_slack(tmp_path):
    case = PLAIN | {"bus": HELD, "gen": [gen(1, on=0), gen(3)]}
    net = read(tmp_path / "c.m", script(case))
    np.testing.assert_allclose(
        uncontrolled(net)[0], equations(case | {"bus": [*HELD[:2], bus(3, 3, 60, 20)]}), atol=1e-6
    )
    assert "so the slack is at bus index 2" in " ".join(take_remarks(read_grid(tmp_path / "c.m")))


def test_a_case_that_needs_its_stored_voltages(tmp_path):
    """The load lies near the limit of a long chain of PV buses, and the file holds the solution."""
    step = np.degrees(np.arcsin(0.97))
    buses = [bus(n, 3 if n == 1 else 2, 97 * (n == 9), va=-step * (n - 1)) for n in range(1, 10)]
    case = {
        "bus": buses,
        "gen": [gen(n, vm=1) for n in range(1, 10)],
        "branch": [branch(n, n + 1, 0, 1) for n in range(1, 9)],
    }
    net = read(tmp_path / "c.m", script(case))
    expected = np.exp(-1j * np.radians(step * np.arange(9)))
    np.testing.assert_allclose(flat_start(Network.of(net)), expected, atol=1e-9)
    np.testing.assert_allclose(uncontrolled(net)[0], expected, atol=1e-6)


IN_KVA_AND_OHMS = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, P, Q, GS, BS, BUS_AREA, VM, ...  the names are the caller's choice
    VA, BASE_KV] = idx_bus;
define_constants
volts = mpc.bus(1, BASE_KV) * 1e3; base = mpc.baseMVA * 1e6;   % two statements; it's one line
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) ./ (volts^2 / base);
%{
mpc.bus(:, P) = 0;
%}
mpc.bus(:, 4) = mpc.bus(:, P) * sin(acos(0.8)) / 1e3;
mpc.bus(:, P) = 0.8e-3 * mpc.bus(:, P);
mpc.bus_name = {'100 % [sure'; 'b;c'; 'it''s'};
double = 0;
if double
    mpc = scale_load(2, mpc);
end
end
"""


def test_statements_that_convert_units(tmp_path):
    def feeder(p, q, ohm):
        buses = [bus(1, 3, kv=10), bus(2, 1, p, q, kv=10), bus(3, 1, p, q, kv=10)]
        return {"bus": buses, "gen": [gen(1)], "branch": [branch(1, 2, ohm, 2 * ohm), branch(2, 3, ohm, ohm)]}

    text = script(feeder(1000, 0, 0.5), IN_KVA_AND_OHMS).replace("= 100;", "= 100/4;").replace("1000.0", "3e3/sqrt(9)")
    np.testing.assert_allclose(
        uncontrolled(read(tmp_path / "c.m", text))[0], equations(feeder(0.8, 0.6, 0.5)), atol=1e-7
    )


@pytest.mark.parametrize(
    "code",
    [
        "mpc = scale_load(2, mpc);",
        "x = 1; mpc.bus(2:3, 3) = 0;",
        "mpc.bus(:, PD) = mpc.bus(:, PD) / 1e3;",  # nothing has defined PD
        "mpc.bus(:, 99) = 0;",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);",
        "mpc.branch(2, :) = [];",
        "mpc.bus = [mpc.bus; 4 1 0]';",
        "mpc.baseMVA = 2^3^2;",
        "other.bus = [1 2];",
        "for k = 1:3, mpc.bus(k, 3) = 0; end",
        "if 1, mpc.baseMVA = 1; end",
        "if 0, x = 1; else, mpc.baseMVA = 1; end",
        "x = __import__('os');",
        "load more.mat",
    ],
)
def test_other_code_is_refused_by_its_line(code):
    with pytest.raises(InputError, match=r"line 15: flexloop runs no code.*savecase"):
        read_script(script(PLAIN, code))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (script(PLAIN)[:-9], "line 11: a bracket opens here and is never closed"),
        (script(PLAIN).replace("20.0 7.0", "20,5 7.0"), "line 3: row 2 of mpc.bus has 14 values, and row 1 has 13"),
        (script(PLAIN).replace("20.0 7.0", "twenty 7.0"), "row 2 of mpc.bus holds 'twenty', which is no number"),
        (script(PLAIN).replace("20.0 7.0", "NaN 7.0"), "row 2 of mpc.bus needs a number for PD"),
        (script(PLAIN | {"bus": [*LEVELS, bus(2)]}), "row 4 of mpc.bus repeats the number"),
        (script(PLAIN | {"branch": [branch(1, 2, 0, 0)]}), "row 1 of mpc.branch has no impedance"),
        (script(PLAIN | {"gen": [gen(1, on=0)]}), "the grid has no slack"),
        (script(PLAIN | {"dcline": [[1, 2, 1, 10, 9, 0, 0]]}), "does not model mpc.dcline"),
    ],
    ids=range(8),
)
def test_faulty_cases_are_refused_by_row(text, message, tmp_path):
    (tmp_path / "c.m").write_text(text)
    with pytest.raises(InputError, match=message):
        read_grid(tmp_path / "c.m")
