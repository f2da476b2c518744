"""Time series as grid operators, weather services and meters export them. The numbers are made up."""

from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
from pandapower.timeseries import OutputWriter, run_timeseries

import flexloop
from flexloop import InputError
from flexloop.grid.profiles import Schedule
from flexloop.grid.units import Units
from flexloop.results.export import whole_grid
from flexloop.scenarios.loading import load_scenario
from tests.support.exports import BERLIN, DAY, FORMS, LOAD, E, T, named, rows, table
from tests.support.grids import joint_grid, solve, write_scenario
from tests.support.profile_files import columns, named_grid, read, read_set, whole


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_its_times_and_values(name, tmp_path):
    text, times, keys = FORMS[name]
    profiles = read(tmp_path, text, **keys)
    assert [time.isoformat() for time in profiles.times] == [time.isoformat() for time in times]
    np.testing.assert_allclose(columns(profiles)[LOAD], np.arange(len(times)) + 1)


@pytest.mark.parametrize("name", ["DWD", "PVGIS"])
def test_weather_files_say_that_their_stamps_may_be_ends(name, tmp_path):
    text, times, keys = FORMS[name]
    assert any("set profiles.stamps" in note for note in read_set(tmp_path, {"a.csv": text}, **keys).notes)
    told = read_set(tmp_path, {"a.csv": text}, stamps="end", **keys)
    assert told.reach(hour := pd.Timedelta("1h"))[0] == times[0] - hour
    assert not any("stamps" in note for note in told.notes)


WHOLE_DAY = {"start": "2026-06-13", "step": "h", "count": 24}
TYPICAL = f"time,{LOAD}\n" + "".join(f"{2010 + month % 5}-{month:02}-01,{month}\n" for month in range(1, 13))
OPEN = [
    (table(f"time,{LOAD}", E + ",{v}", **WHOLE_DAY)[0], "profiles.stamps"),
    (table(f"Datum;Zeit;{LOAD}", DAY + ";{e:%H:%M};{v}", **WHOLE_DAY)[0], "profiles.stamps"),
    (table(f"Date,Hour,{LOAD}", DAY + ",{v},1", **WHOLE_DAY)[0], "profiles.stamps"),
    (table(f"time,{LOAD}", T + ",{v}", title="Averaging: end of period\n")[0], "profiles.stamps"),
    (table(f"Date,Period,{LOAD}", DAY + ",{v},1")[0], "profiles.period_s"),
    (table(f"time,{LOAD}", "3600{k},1")[0], "profiles.period_s"),
    (table(f"time,{LOAD}", "36000.{k},1")[0], "profiles.period_s"),
    (table(f";{LOAD}", "{k};1")[0], "time.start"),
    (table(f"index,date,{LOAD}", "{k},{t:%d %b},1")[0], "found no table"),
    (table(f"time,timezone,{LOAD}", T + ",CST,1")[0], "profiles.timezone"),
    (table(f"Date,Hour,{LOAD}", DAY + ",{v},1")[0], "profiles.stamps"),
    (f"time,{LOAD}\n1900-01-01,1\n2200-01-01,2", "1900 in row 2 to 2200 in row 3"),
    (f"Datum;Zeit;{LOAD};Zeit;sgen.0.p_mw\n13.06.2026;10:00;1;11:00;5", "two times"),
    (rows(f"Unit,kW\ntime,{LOAD}", 1, 2), "said to be in kW"),
    (rows(f"time,{LOAD}\n,kWh/15min", 1, 2), "said to be in kWh"),
    (rows(f"time,{LOAD}\n,[A]", 1, 2), "said to be in A"),
    (TYPICAL, "profiles.year"),
    (rows(f"time;{LOAD}", 960, "1,010", delimiter=";"), "profiles.decimal"),
    (rows(f"time\t{LOAD}", 960, "1.010", delimiter="\t"), "profiles.decimal"),
    (rows(f"time;{LOAD}", "1.242", "1.237", delimiter=";"), "profiles.decimal"),
    (rows(f"time;{LOAD};other", "1,242;0.5", "1,237;0.5", delimiter=";"), "profiles.decimal"),
    (rows("time,load.0.e_kwh", 50210, 50260, 50330), "profiles.cumulative"),
    (rows("time,load.0.e_kwh", 5), "one row"),
    (rows("time,load.0.p_kw\n,[MW]", 1, 2), "said to be in MW"),
    (rows(f"time,{LOAD}\n,kWh", 1, 2), "said to be in kWh"),
    (rows("time,load.0.q [kW]", 1, 2), "Q cannot be in kW"),
    (rows("time,load.0,unit", "1,kW", "2,MW"), "several units"),
    (rows("time,gen.0.q_mvar", 1, 2), "only in P"),
    (rows(f"time,{LOAD}", 1, "n/e", 3), "profiles.fill_gaps"),
    (rows(f"time,{LOAD}", 1, 2) + "\n\ntime,daily\n2026-03-14,7", "a table with other columns"),
]


@pytest.mark.parametrize(("text", "key"), OPEN)
def test_what_a_file_leaves_open_is_asked(text, key, tmp_path):
    with pytest.raises(InputError, match=rf"p\.csv.*{key}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        (rows("time;load.0.p_kw;other", "960;0.25", "1,010;1.25", delimiter=";"), {}, [0.96, 1.01]),
        *(
            (rows(f"time,{LOAD}", 1, cell, 3), {"fill_gaps": True}, [1, 2, 3])
            for cell in ("n/e", "N.A.", "ND", -999, 9999)
        ),
        (rows(f"time,{LOAD}", -900, -999, 3), {}, [-900, -999, 3]),
        (rows(f"time,{LOAD}", 1, -999, 3), {"missing": []}, [1, -999, 3]),
        (rows(f"time,{LOAD}", 1, -1, 3), {"missing": [-1], "fill_gaps": True}, [1, 2, 3]),
        (rows("time,load.0.e_kwh", 50210, 50260, 50330), {"cumulative": True, "stamps": "end"}, [0.2, 0.28]),
        (rows("time,load.0.e_kwh", 500, 501, 502), {"cumulative": False}, [2, 2.004, 2.008]),
        (
            f"time,load.0.e_mwh\n2026-01-01,{31 * 24}\n2026-02-01,{28 * 48}\n2026-03-01,0\n2026-04-01,0",
            {},
            [1, 2, 0, 0],
        ),
        (TYPICAL, {"year": 2026}, list(range(1, 13))),
        (rows("time,Load [MW]", 40000, 50000), {"loads": "Load [MW]", "normalise": True}, [8, 10]),
        (rows("time,Load [MW]", 4, 5), {"loads": "Load [MW]", "normalise": False}, [40, 50]),
        (rows("time,share [%]", 40, 50), {"loads": "share [%]"}, [4, 5]),
        (rows(f"time,shape,{LOAD}", "2,3", "4,5"), {"loads": "shape", "normalise": True}, [3, 5]),
    ],
)
def test_values(text, keys, expected, tmp_path):
    np.testing.assert_allclose(columns(read(tmp_path, text, **keys))[LOAD], expected)


def test_a_countrys_load_is_no_factor(tmp_path):
    with pytest.raises(InputError, match=r"goes up to 50000.*profiles.normalise"):
        read(tmp_path, rows("time,Load [MW]", 40000, 50000), loads="Load [MW]")


@pytest.mark.parametrize(
    ("text", "keys", "note"),
    [
        (rows("time,sgen.0.p_mw", 0, -0.6, -1.2), {}, "'sgen.0.p_mw' is negative"),
        (rows("time,ND", 20000, 21000), {"loads": "ND"}, "profiles.normalise"),
        (rows(f"time,{LOAD}", 1, -999), {}, "-999 in column 'load.0.p_mw' is taken for a missing value"),
        (table(f"time,{LOAD}", T + ",1", start="2026-06-13 00:15")[0], {}, "profiles.stamps"),
        (FORMS["end in the header"][0], {}, "taken for the end"),
        (FORMS["50 settlement periods"][0], {}, "Europe/London, which is assumed"),
    ],
)
def test_what_is_assumed_or_hardly_meant_gets_a_note(text, keys, note, tmp_path):
    assert note in " ".join(read_set(tmp_path, {"p.csv": text}, **keys).notes)


@pytest.mark.parametrize("day", ["2026-03-29", "2026-10-25"])
def test_ranges_and_ends_that_run_on_by_the_old_clock(day, tmp_path):
    times = pd.date_range(day, periods=20, freq="15min", tz=BERLIN)
    shown = times.tz_localize(None)
    ends = [f"{time + pd.Timedelta('15min')},{k}" for k, time in enumerate(shown)]
    ranges = [f"{time} - {end}" for time, end in zip(shown, ends, strict=True)]
    if day == "2026-03-29":
        ranges.insert(8, f"{day} 02:00 - {day} 02:15,")  # an empty row for a time that does not exist
    for lines in ([f"end,{LOAD}", *ends], [f"Time (CET/CEST),{LOAD}", *ranges]):
        profiles = read(tmp_path, "\n".join(lines))
        assert (profiles.times.tolist(), columns(profiles)[LOAD]) == (times.tolist(), list(range(20)))


def test_ranges_may_change_their_length(tmp_path):
    edges = ["00:00", "01:00", "02:00", "02:15", "02:30", "02:45", "03:00"]
    text = "time,load.0.e_mwh\n" + "".join(f"2026-03-13 {edges[k]} - {edges[k + 1]},1\n" for k in range(6))
    assert columns(read(tmp_path, text))[LOAD] == [1, 1, 4, 4, 4, 4]


def test_a_row_for_each_day(tmp_path):
    header = "meter,date," + ",".join(f"{hour:02}:00" for hour in range(1, 25))
    days = [f"A7,2026-03-{13 + day}," + ",".join(str(24 * day + hour) for hour in range(24)) for day in range(2)]
    profiles = read(tmp_path, "\n".join([header, *days]), stamps="end", **named("value"))
    assert (str(profiles.times[0]), columns(profiles)[LOAD]) == ("2026-03-13 00:00:00", list(range(48)))


def test_text_that_calls_itself_a_workbook(tmp_path):
    text = (
        f"Périmètre\tDate\tHeures\t{LOAD}\nNord\t2026-03-13\t00:00\t1\t\nNord\t2026-03-13\t00:15\t2\t\nSans garantie."
    )
    assert columns(read(tmp_path, text.encode("cp1252"), "p.xls")) == {LOAD: [1, 2]}
    with pytest.raises(InputError, match="Save the table as"):
        read(tmp_path, b"\xd0\xcf\x11\xe0 and so on", "p.xls")


@pytest.mark.parametrize("kind", [".csv", ".xlsx", ".json"])
def test_what_pandapower_logs(kind, tmp_path):
    net = joint_grid()
    net.load["scaling"] = 0.5
    OutputWriter(net, range(2), str(tmp_path), kind, log_variables=[("res_load", "p_mw"), ("sgen", "p_mw")])
    run_timeseries(net, range(2), verbose=False, numba=False, init="dc")
    files = dict.fromkeys([f"res_load/p_mw{kind}", f"sgen/p_mw{kind}"])
    profiles = whole(read_set(tmp_path, files, net, start="2026-03-13"))
    assert len(profiles.targets) == len(net.load) + len(net.sgen)
    units = Units.of(net)
    np.testing.assert_allclose(Schedule(units, profiles, None, 900).at(1), units.power)


@pytest.mark.parametrize("interval_s", [300, 900, 1200, 3600, 5400])
@pytest.mark.parametrize("side_by_side", [False, True])
def test_each_series_is_taken_as_if_it_were_alone(interval_s, side_by_side, tmp_path):
    draws = np.random.default_rng(0).uniform(size=12).round(2)
    files = {"a.csv": rows(f"time,{LOAD}", *draws), "b.csv": rows("time,sgen.0.p_mw", 3, 9, 4, step="h")}
    a, b = (text.splitlines() for text in files.values())
    both = {"c.csv": "\n".join(map(",".join, zip(a, b + [","] * 9, strict=True)))} if side_by_side else files
    units = Units.of(named_grid())

    def schedule(files, unit):
        profiles = whole(read_set(tmp_path, files), interval_s)
        return [
            Schedule(units, profiles, None, interval_s).at(k)[units.position[unit]] for k in range(10800 // interval_s)
        ]

    for name, unit in (("a.csv", "load.0"), ("b.csv", "sgen.0")):
        np.testing.assert_allclose(schedule(both, unit), schedule({name: files[name]}, unit))


def test_files_continue_each_other(tmp_path):
    header, *lines = rows("time,shape", 1, 2, 3, 4).splitlines()
    files = {"late.csv": "\n".join([header, *lines[1:]]), "early.csv": "\n".join([header, *lines[:2]])}
    assert columns(whole(read_set(tmp_path, files, loads="shape", normalise=True)))[LOAD] == [2.5, 5, 7.5, 10]
    with pytest.raises(InputError, match=r"late.csv, row 2.*early.csv has this series.*other values"):
        read_set(tmp_path, files | {"early.csv": rows(header, 1, 7)}, loads="shape")
    with pytest.raises(InputError, match=r"early.csv, row 3 and .*late.csv, row 2: there is a gap"):
        whole(read_set(tmp_path, files | {"late.csv": f"{header}\n{lines[3]}"}, loads="shape"))


def test_files_have_their_own_clocks_and_keys(tmp_path):
    files = {
        "meter.csv": "Zeit;Wert\n13.06.2026 13:00;1\n13.06.2026 14:00;2",
        "sun.csv": "time,Wert\n20190613:1000,3\n20190613:1100,4",
    }
    own = {"meter.csv": {"stamps": "end", **named("Wert")}, "sun.csv": {"rename": {"Wert": "sgen.0.p_mw"}}}
    with pytest.raises(InputError, match=r"meter.csv does not say which zone.*sun.csv are in UTC.*profiles.timezone"):
        read_set(tmp_path, files, per_file=own)
    with pytest.raises(InputError, match=r"sun.csv ends at 2019.*profiles.year"):
        whole(read_set(tmp_path, files, per_file=own, timezone=BERLIN))
    profiles = whole(read_set(tmp_path, files, per_file=own, timezone=BERLIN, year=2026))
    assert (str(profiles.times[0]), columns(profiles)) == (
        "2026-06-13 12:00:00+02:00",
        {LOAD: [1, 2], "sgen.0.p_mw": [3, 4]},
    )


def test_all_sheets_with_series_are_read(tmp_path):
    times = pd.date_range("2026-03-13", periods=2, freq="h", name="time")
    with pd.ExcelWriter(tmp_path / "p.xlsx") as book:
        pd.DataFrame({"max_p_mw": [5, 6]}).to_excel(book, sheet_name="ratings")
        pd.DataFrame({LOAD: [1, 2]}, times).to_excel(book, sheet_name="loads")
        pd.DataFrame({"sgen.0.p_kw": [3000, 4000]}, times).to_excel(book, sheet_name="wind")
    assert columns(read(tmp_path, None, "p.xlsx")) == {LOAD: [1, 2], "sgen.0.p_mw": [3, 4]}
    assert list(read(tmp_path, None, "p.xlsx", sheet=["wind"]).targets) == ["sgen.0.p_mw"]


@pytest.mark.parametrize(
    ("header", "keys"),
    [("gen.0.p_mw", {}), ("gen.hydro.p_mw", {}), ("x", {"gens": "x"}), ("x", {"element": {"gen.Hydro": "x"}})],
)
def test_columns_for_gens(header, keys, tmp_path):
    assert columns(read(tmp_path, rows(f"time,{header}", 0.5), **keys)) == {"gen.0.p_mw": [10 if keys else 0.5]}


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    (folder / "a.csv").write_text(rows("time,load.0.e_kwh,gen.0.p_mw", "100,5", "150,35", "100,5"))
    (folder / "b.csv").write_text(rows("time,Wind [MW]", 4000, 5000))
    keys = 'file = ["a.csv", "b.csv"]\ntype.WP = "Wind [MW]"\nnormalise = true'
    net = named_grid()
    net.gen["bus"] = 3  # from where its power loads the fullest line
    return write_scenario(folder, net, f'[profiles]\n{keys}\n[controller]\nmethod = "none"')


def test_a_gen_follows_its_profile_through_a_run(scenario, tmp_path):
    run = flexloop.run(scenario, tmp_path / "run", overrides={"record.report": False})
    for step, powers in enumerate([(5, 0.4, 48), (35, 0.6, 60)]):
        net = solve(whole_grid(run, step))
        assert (net.res_gen.p_mw[0], net.res_load.p_mw[0], net.res_sgen.p_mw[0]) == pytest.approx(powers)
        assert run.steps.hv_max_loading_percent[step] == pytest.approx(net.res_line.loading_percent[:4].max(), abs=0.01)


def test_check_shows_each_series(cli, scenario):
    status, out, _ = cli("check", scenario)
    times = "first 2026-03-13 00:00:00, last 2026-03-13 00:15:00, every 900 s"
    assert status == 0
    for shown in (
        f"load.0.e_kwh {times.replace('00:15', '00:30')} 100 to 150 kWh, taken as 0.4 to 0.6 MW; for load.0.p_mw",
        "every 900 s 5 to 35 MW",
        f"Wind [MW] {times} 4000 to 5000 MW, taken as factors of 0.8 to 1; for sgen.0.p_mw",
        "1 of 1 gens",
        "note: The series cover different times",
    ):
        assert shown in " ".join(out.split())


def test_one_file_stays_one_path(scenario):
    stored = load_scenario(scenario, {"profiles.file": "a.csv"}).model_dump(mode="json")
    assert stored["profiles"]["file"] == str(scenario.with_name("a.csv"))
    listed = load_scenario("simbench-day", {"profiles.file": ["a.csv"]}).profiles.files
    assert listed == [type(scenario).cwd() / "a.csv"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"profiles.file": []}, "profiles.file: .*at least 1"),
        ({"profiles.file": ["a.csv", "data\tb.csv"]}, "backslash"),
        ({"profiles.file": "~nobody-at-all/a.csv"}, "leads to no file"),
        ({'profiles.per_file."bb.csv".stamps': "end"}, "does not list. Did you mean 'b.csv'"),
    ],
)
def test_faulty_lists_of_files(overrides, message, scenario):
    with pytest.raises(InputError, match=message):
        load_scenario(scenario, overrides)


def test_version(cli):
    assert cli("--version") == (0, f"flexloop {version('flexloop')}\n", "")
