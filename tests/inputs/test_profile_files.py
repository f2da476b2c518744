"""Profile files as people save them."""

import zipfile
from datetime import datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest

import flexloop
from flexloop import InputError
from flexloop.grid.profiles import Profiles, Schedule
from flexloop.grid.units import Units
from flexloop.inputs.series.formats import require_small_workbook
from flexloop.results.export import whole_grid
from flexloop.scenarios.inputs import load_inputs
from flexloop.scenarios.loading import load_scenario
from tests.support.grids import joint_grid, write_scenario
from tests.support.profile_files import columns, named_grid, read

TIMES = pd.date_range("2026-03-13 23:30", periods=3, freq="15min")
VALUES = {"sgen.0.p_mw": [1234.5, 2, 0.25], "load.1.q_mvar": [-0.5, 0, 1.125]}
ROWS = ["2026-03-13 23:30,1234.5,-0.5", "2026-03-13 23:45,2,0", "2026-03-14 00:00,0.25,1.125"]
HEADER = "time,sgen.0.p_mw,load.Mühle Süd.q_mvar"
CLEAN = "\n".join([HEADER, *ROWS, ""])
GERMAN = CLEAN.replace(",", ";").replace("1234.5", "1.234,5").replace("0.5", "0,5").replace("0.25", "0,25")
GERMAN = GERMAN.replace("1.125", "1,125").replace("2026-03-13", "13.03.2026").replace("2026-03-14", "14.03.2026")


def stamped(form):
    return "\n".join([HEADER, *(f'"{t:{form}}",{row.partition(",")[2]}' for t, row in zip(TIMES, ROWS, strict=True))])


def wind(*stamps):
    return "time,sgen.0.p_mw\n" + "".join(f"{stamp},{k}\n" for k, stamp in enumerate(stamps))


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = write_scenario(tmp_path_factory.mktemp("profiles"), named_grid(), '[profiles]\nfile = "p.csv"')

    def inputs(text, **overrides):
        path.with_name("p.csv").write_text(text, encoding="utf-8")
        return load_inputs(load_scenario(path, overrides))

    return inputs


SPELLINGS = {
    **{code: CLEAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "title in another code page": "Отчёт за март\n".encode("cp1251") + CLEAN.replace("Mühle Süd", "1").encode(),
    "a wide footer": CLEAN + "Source: a, b, c, d, e",
    "German names": stamped("%a., %d. %B %Y %H:%M").replace("March", "März").replace("Fri", "Fr").replace("Sat", "Sa"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "german": "sep=;\n" + GERMAN,
    "quoted commas": "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.splitlines()),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "typography": CLEAN.replace("1234.5", "1\u00a0234.5").replace("-0.5", "\u22120.5"),
    "accounting": CLEAN.replace("-0.5", "(0.5)"),
    "header": CLEAN.replace(HEADER, " Time , SGEN. 0 .P_MW [MW],Load.mühle  süd.Q_Mvar,"),
    "no time header": CLEAN.replace("time", ""),
    "kilo": CLEAN.replace("p_mw", "p_kw").replace("1234.5", "1234500").replace(",2,", ",2e3,").replace("0.25", "250"),
    "titles": "Export of 2026\nDate,2026-04-01,2\n\n" + CLEAN.replace("q_mvar\n", "q_mvar\n,MW,Mvar\n"),
    "empty rows and a total": "\n".join([HEADER, "", ROWS[0], ",,", *ROWS[1:], "Total,1236.75,0.625"]),
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    "date and time apart": CLEAN.replace("time", "date,time").replace("-13 ", "-13,").replace("-14 ", "-14,"),
    "24:00": CLEAN.replace("2026-03-14 00:00", "2026-03-13 24:00"),
    "serial": "\n".join([HEADER, "46094.979167,1234.5,-0.5", "46094.989583,2,0", "46095,0.25,1.125"]),
    **{form: stamped(form) for form in ("%m/%d/%Y %I:%M %p", "%d/%m/%y %H:%M:%S", "%d-%b-%Y %H:%M", "%Y%m%dT%H%M%S")},
    **{form: stamped(form) for form in ("%a, %B %d, %Y %H:%M", "%Y/%m/%d %H:%M:%S.000", "%Y%m%d%H%M")},
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_values(name, tmp_path):
    profiles = read(tmp_path, SPELLINGS[name])
    assert (profiles.times.tolist(), columns(profiles)) == (TIMES.tolist(), VALUES)


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("cp850"),
        CLEAN.replace("Mühle Süd", "Łódź").encode("cp1250"),
        "# für\n".encode("cp1252") + CLEAN.encode(),
    ],
    ids=["DOS", "Central European", "two encodings"],
)
def test_names_in_another_code_page_are_refused_with_the_cause(data, tmp_path):
    with pytest.raises(InputError, match=r"p.csv is not in UTF-8.*save the file as UTF-8.*profiles.rename"):
        read(tmp_path, data)


def test_a_profile_is_not_lost_to_another_code_page(tmp_path):
    net = named_grid()
    net.load.loc[0, "profile"] = "Łódź"
    text = "time,sgen.0.p_mw,Łódź\n2026-01-01,1,0.5"
    with pytest.raises(InputError, match=r"not in UTF-8.*If '£ódŸ' is spelt otherwise"):
        read(tmp_path, text.encode("cp1250"), net=net)
    renamed = read(tmp_path, text.encode("cp1250"), net=net, rename={"£ódŸ": "Łódź"})
    assert columns(renamed)["load.0.p_mw"] == columns(read(tmp_path, text, net=net))["load.0.p_mw"] == [5]


@pytest.mark.parametrize("name", ["p.xlsx", "p.parquet", "column.parquet"])
def test_excel_and_parquet(name, tmp_path):
    frame = pd.DataFrame(VALUES, TIMES.rename("time"))
    if name == "p.xlsx":
        frame.to_excel(tmp_path / name, startrow=2, startcol=1)
    else:
        (frame if name == "p.parquet" else frame.reset_index()).to_parquet(tmp_path / name)
    profiles = read(tmp_path, None, name)
    assert (profiles.times.tolist(), columns(profiles)) == (TIMES.tolist(), VALUES)


def test_excel_with_rival_sheets_and_numbers_as_text(tmp_path):
    book = openpyxl.Workbook()
    for title in ("a", "b"):
        page = book.create_sheet(title)
        page.append(["Datum", "Uhrzeit", "sgen.0.p_mw"])
        page.append([datetime(2026, 3, 1), time(0, 0), 1.125 if title == "b" else 7])
        page.append([datetime(2026, 3, 1), time(0, 14, 59, 995000), "2,5"])
    book.save(tmp_path / "p.xlsx")
    with pytest.raises(InputError, match=r"sheet 'b', row 2.*sheet 'a' has this series.*profiles.sheet"):
        read(tmp_path, None, "p.xlsx")
    profiles = read(tmp_path, None, "p.xlsx", sheet="B")
    assert (str(profiles.times[1]), columns(profiles)) == ("2026-03-01 00:15:00", {"sgen.0.p_mw": [1.125, 2.5]})


def test_a_hidden_sheet_is_read_only_if_asked_for(tmp_path):
    book = openpyxl.Workbook()
    for title, values in {"shown": [1, 2, 3], "hidden": [4, 5, 6]}.items():
        page = book.create_sheet(title)
        for row in [("time", "sgen.0.p_mw"), *zip(TIMES, values, strict=True)]:
            page.append(row)
    book["hidden"].sheet_state = "hidden"
    book.save(tmp_path / "p.xlsx")
    assert columns(read(tmp_path, None, "p.xlsx")) == {"sgen.0.p_mw": [1, 2, 3]}
    assert columns(read(tmp_path, None, "p.xlsx", sheet="hidden")) == {"sgen.0.p_mw": [4, 5, 6]}


@pytest.mark.parametrize("offsets", [False, True])
@pytest.mark.parametrize("freq", ["15min", "h"])
@pytest.mark.parametrize(
    ("zone", "day"),
    [("Europe/Berlin", "2026-03-29"), ("Europe/Berlin", "2026-10-25"), ("America/New_York", "2026-11-01")],
)
def test_daylight_saving(zone, day, freq, offsets, tmp_path):
    times = pd.date_range(day, f"{day} 05:00", freq=freq, tz=zone)
    profiles = read(tmp_path, wind(*times.strftime("%Y-%m-%d %H:%M" + "%z" * offsets)))
    assert (profiles.times.tolist(), str(profiles.times.tz)) == (times.tolist(), zone)
    assert columns(profiles)["sgen.0.p_mw"] == list(range(len(times)))


@pytest.mark.parametrize(
    "stamps",
    [["2026-10-25T02:30+02:00", "2026-10-25T02:00+01:00"], ["2026-01-01T00:00-03:30", "2026-01-01T00:30-03:30"]],
)
def test_offsets_survive_the_run_folder(stamps, tmp_path):
    path = write_scenario(tmp_path, joint_grid(), '[profiles]\nfile = "p.csv"\n[time]\ninterval_s = 1800')
    (tmp_path / "p.csv").write_text(wind(*stamps))
    run = flexloop.run(path, tmp_path / "run", overrides={"record.report": False})
    assert [one.isoformat(timespec="minutes") for one in pd.read_parquet(run.path / "steps.parquet").time] == stamps
    assert whole_grid(run, 1).sgen.p_mw[0] == 1


def test_day_and_month(tmp_path):
    text = wind("01/02/2026 00:00", "01/02/2026 00:15")
    with pytest.raises(InputError, match=r'p.csv, row 2: .*date_order to "dmy" for 1 February 2026 or "mdy" for 2 Jan'):
        read(tmp_path, text)
    assert [read(tmp_path, text, date_order=order).times[0].month for order in ("dmy", "mdy")] == [2, 1]
    assert read(tmp_path, wind("01/02/2026 23:30", "01/02/2026 23:45", "02/02/2026 00:00")).times[0].month == 2


def test_decimals_or_thousands(tmp_path):
    text = "time;sgen.0.p_kw\n2026-03-01 00:00;850\n2026-03-01 00:15;1.250"
    with pytest.raises(InputError, match=r"row 3, column 'sgen.0.p_kw': 1.250 may .* profiles.decimal"):
        read(tmp_path, text)
    assert columns(read(tmp_path, text, decimal=",")) == {"sgen.0.p_mw": [0.85, 1.25]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace(",2,", ",two,"), r"row 3, column 'sgen.0.p_mw': 'two' is not a number"),
        (CLEAN.replace(",2,", ",inf,"), r"row 3, column 'sgen.0.p_mw': 'inf' is not a number"),
        (CLEAN.replace(",2,", ",2,5,"), r"row 3 has more cells"),
        (CLEAN.replace("03-13 23:30", "03-32 23:30"), r"row 2: '2026-03-32 23:30' is not a date"),
        (CLEAN.replace("2026-03-13 23:45", "13 Mar 23:45"), r"row 3: '13 Mar 23:45' is not a date"),
        (CLEAN.replace("2026-03-13 23:45", "260313 23:45"), r"row 3: '260313 23:45' is not a date"),
        (GERMAN.replace("13.03.2026 23:45", "03.13.2026 23:45"), r"row 3: '03.13.2026 23:45' is not a date"),
        (CLEAN.replace("1234.5", "12\0" + "34.5"), r"not a text file"),
        (CLEAN.replace("2026-03-13 23:45", ""), r"row 3: '' is not a date"),
        (CLEAN.replace("23:45", "23:30"), r"rows 2 and 3 are both for 2026-03-13 23:30"),
        (CLEAN.replace("23:45", "23:45Z"), r"row 3 gives an offset from UTC and row 2 does not"),
        (
            CLEAN.replace("sgen.0", "sgen.99"),
            r"column 'sgen.99.p_mw': the grid has no sgen with the index or name '99'",
        ),
        (CLEAN.replace("Mühle", "Muhle"), r"Did you mean 'Mühle Süd'"),
        (CLEAN.replace("Mühle Süd", "twin"), r"load 3, 4 share the name 'twin'"),
        (CLEAN.replace("sgen.0", "sgne.0"), r"column 'sgne.0.p_mw': expected sgen, load, storage or gen"),
        (CLEAN.replace("sgen.0.p_mw", "load.1.q_mvar"), r"it sets load.1.q_mvar, and so does"),
        (
            CLEAN.replace("q_mvar\n", "q_mvar\n,kW,\n"),
            r"column 'sgen.0.p_mw': it is in MW by its name, but is said to be in kW",
        ),
        ("time,wind\n2026-03-01,1", r"none of the columns \('wind'\) drives a unit"),
        (wind(0, 900), r"the time is a number.*profiles.period_s"),
        (wind("00:00", "00:15"), r"found no table"),
        (HEADER, r"found no table"),
        ("", r"is empty"),
        (b"\x89PNG\0\0\1", r"not a text file"),
    ],
)
def test_faults_are_named_by_file_row_and_column(text, message, tmp_path):
    with pytest.raises(InputError, match=rf"p\.csv.*{message}"):
        read(tmp_path, text)


def test_size_limits(tmp_path, monkeypatch):
    with (tmp_path / "p.csv").open("wb") as file:
        file.truncate(1001 * 10**6)  # sparse
    with pytest.raises(InputError, match="1,001 MB, and the limit for such a file is 1,000 MB"):
        read(tmp_path, None)
    monkeypatch.setattr(f"{require_small_workbook.__module__}.MAX_UNPACKED_MB", 1)
    with zipfile.ZipFile(tmp_path / "p.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 2_000_000)
    with pytest.raises(InputError, match="unpacks to 2 MB"):
        read(tmp_path, None, "p.xlsx")


def test_gaps_are_refused_within_the_run_or_filled(load):
    text = "time,sgen.0.p_mw\n" + "".join(f"2026-03-01 0{h}:00,{p}\n" for h, p in enumerate([0, 1, 2, "", 4]))
    text += "2026-03-01 07:00,10\n"
    with pytest.raises(InputError) as refusal:
        load(text)
    gap, blank = refusal.value.problems
    assert "p.csv, rows 6 and 7: there is a gap from 2026-03-01 04:00:00" in gap
    assert "p.csv, row 5, column 'sgen.0.p_mw': there is no value" in blank
    assert load(text, **{"time.steps": 8}).steps == 8
    assert columns(load(text, **{"profiles.fill_gaps": True}).profiles)["sgen.0.p_mw"] == [0, 1, 2, 3, 4, 6, 8, 10]


def test_the_run_must_be_covered(load):
    text = wind("2026-03-01 00:00", "2026-03-01 01:00")
    assert load(text).steps == 8
    with pytest.raises(InputError, match=r"p.csv covers 2026-03-01 00:00:00 to 2026-03-01 02:00:00.*steps to 8 or"):
        load(text, **{"time.steps": 9})
    with pytest.raises(InputError, match=r"time.start: .*p.csv covers"):
        load(text, **{"time.start": "2026-02-28T23:45:00"})


def test_factors_are_shared_and_the_narrowest_wins(load, tmp_path):
    text = "time,house,sun,gust,sgen.2.p_mw,remark\n2026-03-01,0.5,25 %,0.1,7,fine"
    rules = {"profiles.loads": "House", "profiles.type.pv": "sun", 'profiles.element."sgen.3"': "gust"}
    inputs = load(text, **rules)
    values = {name: one for name, (one,) in columns(inputs.profiles).items()}
    expected = {"load.0.p_mw": 5, "load.0.q_mvar": 1, "sgen.1.p_mw": 0.5, "sgen.2.p_mw": 7, "sgen.3.p_mw": 0.2}
    assert values.items() >= expected.items()
    assert "sgen.0.p_mw" not in values
    assert "p.csv: no unit uses the column 'remark'." in inputs.notes

    net = named_grid()
    net.load.loc[0, "profile"] = "H0"
    profiles = read(tmp_path, "time;H0_pload;H0_qload\n01.01.2016 00:00;0.5;0.25", net=net)
    assert columns(profiles) == {"load.0.p_mw": [5], "load.0.q_mvar": [0.5]}


@pytest.mark.parametrize(
    ("interval_s", "expected"),
    [(300, [0, 3, 6, 9, 12, 15, 18, 18]), (600, [0, 6, 12, 18]), (900, [2, 10]), (1200, [3, 15])],
)
def test_resampling(interval_s, expected):
    frame = pd.DataFrame({"sgen.0.p_mw": [0, 6, 12, 18]}, pd.date_range("2026-03-01", periods=4, freq="10min"))
    schedule = Schedule(Units.of(joint_grid()), Profiles.from_frame(frame), None, interval_s)
    np.testing.assert_allclose([schedule.at(k)[0].real for k in range(len(expected))], expected)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame(VALUES), "needs a DatetimeIndex"),
        (pd.DataFrame(VALUES, TIMES[[0, 1, 1]]), "occurs twice"),
        (pd.DataFrame({"sgen.0.p": [1, 2, 3]}, TIMES), "not named like"),
        (pd.DataFrame({"sgen.0.p_mw": [1, None, 3]}, TIMES), "no number for 2026-03-13 23:45"),
    ],
)
def test_frames_from_programs_are_checked(frame, message):
    with pytest.raises(InputError, match=message):
        Profiles.from_frame(frame)
