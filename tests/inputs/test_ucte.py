"""UCTE-DEF files. The figures are those of the Open Load Flow of pypowsybl 1.17.1, which reads the files itself."""

import pytest
from pandapower.converter.ucte.from_ucte import from_ucte

from flexloop import InputError
from flexloop.grid.controls import Controls, with_controls
from flexloop.inputs.grids.loading import load_grid
from flexloop.inputs.grids.settings import GridSettings
from tests.support.bus_branch import UCT, uncontrolled

SLACK = "DWEST 11              0 3 402.00 0.00000 0.00000 0.00000 0.00000"
PLANT = "DEAST 11              0 0        0.00000 0.00000 0.00000 0.00000"
TOWN = "DEAST 12              0 0        450.000 80.0000 0.00000 0.00000"
LINES = "DWEST 11 DEAST 11 1 0 2.5000 24.000 200.0000   1000\nDWEST 11 DEAST 12 1 0 4.0000 36.000 300.0000   1000"
TRANSFORMER = "DEAST 11 DEAST 12 1 0 400.0 400.0 700.0 0.3000 14.000 0.000000 0.0000   1000"
NO_PHASE, PHASE = " " * 18, "1.500 10  -4      "


def ring(regulation=None, plant=PLANT, lines=LINES, transformer=TRANSFORMER):
    """The town is fed over one line, and over another with a transformer behind it."""
    text = f"##C 2007.05.01\n##N\n##ZDE\n{SLACK}\n{plant}\n{TOWN}\n##L\n{lines}\n##T\n{transformer}\n##R\n"
    return text + (f"DEAST 11 DEAST 12 1 {regulation}\n" if regulation else "")


def plant(kind, kv, q_mvar="0.00000", q_limits="60.0000 -60.000"):
    return f"DEAST 11              0 {kind} {kv:6} 0.00000 0.00000 -150.00 {q_mvar} 0.00000 -300.00 {q_limits}"


CASES = {
    "symmetrical": ring(f"{NO_PHASE} 1.100 90.00 17  13       SYMM"),
    "asymmetrical": ring(f"{NO_PHASE} 1.100 60.00 17  -9       ASYM"),
    "without a type": ring(f"{NO_PHASE} 1.100 90.00 17  13"),
    "both regulations": ring(f"{PHASE} 1.100 90.00 17  13       SYMM"),
    "tap beyond its range": ring("1.500  2  -4"),
    "at a Q limit": ring(plant=plant(2, "415.00")),
    "Q beyond its limit": ring(plant=plant(2, "415.00", q_mvar="-90.000")),
    "equal Q limits": ring(plant=plant(2, "415.00", q_limits="0.00000 0.00000")),
    "no voltage to hold": ring(plant=plant(2, "", q_mvar="-20.000")),
    "second slack": ring(plant=plant(3, "399.00")),
    "series capacitor": ring(lines=LINES.replace("24.000", "-8.000")),
    "capacitive transformer": ring(transformer=TRANSFORMER.replace("0.000000", "40.00000")),
}
# The town's kV, and the amperes in both lines.
EXPECTED = {
    "symmetrical": [396.864, 164.848, 759.413],
    "asymmetrical": [387.344, 99.173, 656.967],
    "without a type": [398.822, 140.82, 762.384],
    "both regulations": [384.498, 338.955, 763.586],
    "tap beyond its range": [384.984, 347.873, 438.633],
    "at a Q limit": [399.794, 174.013, 265.932],
    "Q beyond its limit": [400.672, 183.076, 265.867],
    "equal Q limits": [409.196, 314.918, 391.178],
    "no voltage to hold": [398.614, 174.587, 269.96],
    "second slack": [397.581, 186.214, 274.503],
    "series capacitor": [398.559, 124.164, 556.816],
    "capacitive transformer": [397.61, 321.307, 340.773],
}


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "a.uct").write_text(text, encoding="utf-8")
        return load_grid(GridSettings(file=tmp_path / "a.uct"))[0]

    return load


def figures(net):
    voltage, loading = uncontrolled(net)
    amperes = sorted(10 * loading[f"line.{index}"] for index in net.line.index)
    return [abs(voltage[2]) * 380, *amperes]


@pytest.mark.parametrize("name", CASES)
def test_power_flow(name, load):
    assert figures(load(CASES[name])) == pytest.approx(EXPECTED[name], abs=0.01)


def test_symmetrical_shifter_moves_as_the_file_would_have_it(load):
    net = load(CASES["symmetrical"].replace("17  13", "17   0"))
    assert Controls.of(net, ["taps"]).bounds.ravel().tolist() == [-17, 17]
    assert figures(with_controls(net, {"trafo.0": 13})) == pytest.approx(EXPECTED["symmetrical"], abs=0.01)


def test_voltage_of_a_phase_regulation_is_the_taps_setpoint(load):
    transformer = TRANSFORMER.replace("400.0 400.0", "400.0 390.0")
    net = load(ring("1.500 10  -4 399.0", transformer=transformer))
    assert net.trafo.tap_setpoint_pu[0] == pytest.approx(1.05)


@pytest.mark.filterwarnings("ignore")
def test_indices_and_names_are_those_of_pandapowers_converter(load, tmp_path):
    """Released scenarios name elements by them."""
    # That converter makes impedances of equivalent lines, and of plain transformers within one level.
    text = UCT.replace("2 1    6.0", "2 0    6.0").replace("0.0    0.0    870", "1.0    0.0    870")
    ours = load(text.replace("ü", "u"))
    theirs = from_ucte(str(tmp_path / "a.uct"), slack_as_gen=False)
    for table in ("line", "switch", "trafo", "sgen", "ext_grid"):
        assert ours[table].name.to_dict() == theirs[table].name.str.strip().to_dict() != {}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("450.000 80", " 450.000 80", "line 6: P load must stand in columns 34 to 40"),
        ("450.000", "450,000", "line 6: P load is '450,000', and must be a number"),
        ("DEAST 12  ", "DEAST 11  ", "line 6: the node 'DEAST 11' occurs twice"),
        ("EAST 12", "EAST 22", "line 9: a line cannot join 380 kV and 220 kV"),
        ("1 0 2.5000", "1 4 2.5000", "line 8: the status is '4'"),
        ("400.0 400.0", "400.0      ", "line 11: voltage 2 is blank"),
        ("17  13", "17 1.5", "line 13: angle tap is '1.5', and must be a whole number"),
        ("SYMM", "SYM ", "line 13: the type is 'SYM', and must be SYMM or ASYM"),
        ("##T", "##X", "line 10: UCTE-DEF has no block ##X"),
    ],
)
def test_faults_are_named_by_their_line(old, new, message, load):
    with pytest.raises(InputError, match=message):
        load(CASES["symmetrical"].replace(old, new))
