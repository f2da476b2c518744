"""Time series in the forms in which they are exported. The numbers are made up."""

import pandas as pd

LOAD = "load.0.p_mw"
BERLIN, LONDON = "Europe/Berlin", "Europe/London"


def table(header, *forms, start="2026-06-13 10:00", step="15min", count=3, zone=None, title="", footer=""):
    """Row k has the value k + 1. In `forms`, {t} is its start, {e} its end and {v} its value."""
    edges = pd.date_range(start, periods=count + 1, freq=step, tz=zone)
    rows = [forms[k % len(forms)].format(t=edges[k], e=edges[k + 1], v=k + 1, k=k) for k in range(count)]
    return title + "\n".join([header, *rows, footer]), edges[:-1]


def case(*arguments, keys=None, **options):
    return *table(*arguments, **options), keys or {}


def named(column):
    return {"rename": {column: LOAD}}


T, E = "{t:%d.%m.%Y %H:%M}", "{e:%d.%m.%Y %H:%M}"
ISO, DAY = "{t:%Y-%m-%d %H:%M}", "{t:%d.%m.%Y}"
AUTUMN = {"start": "2026-10-25 01:00", "count": 16, "zone": BERLIN}
SPRING = {"start": "2026-03-29 01:00", "count": 8, "zone": BERLIN}
FORMS = {
    "range in UTC": case('"Area","MTU","Wind"', f'"Zone A","{T} - {E} (UTC)","{{v}}"', zone="UTC", keys=named("Wind")),
    "range, zone in the header": case(f"Time (CET/CEST),{LOAD}", f"{T} - {E},{{v}}", **AUTUMN),
    "range, zone after it": case(f"MTU,{LOAD}", f"{T} - {E} (CET/CEST),{{v}}", zone=BERLIN),
    "range, zones within": case(f"MTU,{LOAD}", f"{T} ({{t:%Z}}) - {E} ({{e:%Z}}),{{v}}", **AUTUMN),
    "range, zones in some rows": case(
        f"MTU (CET/CEST),{LOAD}", f"{T} - {E},{{v}}", f"{T} ({{t:%Z}}) - {E},{{v}}", zone=BERLIN
    ),
    "ISO interval": case(f"# Observation period;{LOAD}", "{t:%FT%T}.0/{e:%FT%T}.0;{v}"),
    "range of clocks": case(f"Datum;Uhrzeit;{LOAD}", DAY + ";{t:%H:%M}-{e:%H:%M};{v}"),
    "range of clocks like offsets": case(f"Zeit;{LOAD}", T + "-{e:%H:%M};{v}", step="h", count=2),
    "range of hours": case(f"Date;Hours;{LOAD}", "{t:%d-%m-%Y;%H} - {e:%H};{v},0", step="h", count=24),
    "range of hours after the date": case(f"time;{LOAD}", "{t:%F %H}-{e:%H};{v}", step="h"),
    "range with AM and PM": case(f"time,{LOAD}", "{t:%m/%d/%Y %I:%M %p} to {e:%I:%M %p},{v}", step="2h"),
    "from and to": case(f"Datum von;Datum bis;{LOAD}", f"{T};{E};{{v}}", keys={"stamps": "end"}, **SPRING),
    "to and from": case(f"End,Start,{LOAD}", f"{E},{T},{{v}}"),
    "zone in a column": case(
        f"Datum;von;Zeitzone von;bis;Zeitzone bis;{LOAD}", "{t:%F;%H:%M;%Z};{e:%H:%M;%Z};{v}", **AUTUMN
    ),
    "UTC in a column": case(f"Datum;von;Zeitzone;{LOAD}", "{t:%F;%H:%M};UTC;{v},0", zone="UTC"),
    "zone's name in a column": case(f"time,tz,{LOAD}", ISO + ",America/Denver,{v}", zone="America/Denver"),
    "bidding zone in a column": case(f"time,zone,{LOAD}", ISO + ",West,{v}"),
    "zone in the header": case(f"utc_timestamp,{LOAD}", ISO + ",{v}", zone="UTC"),
    "zone in the title": case(f"Zeit;{LOAD}", T + ";{v}", zone="+01:00", title="Zeitzone;UTC+1\n"),
    "end in the header": case(f"Ende Ablesezeitraum;{LOAD}", E + ";{v}"),
    "end by the key": case(f"time;{LOAD}", E + ";{v}", keys={"stamps": "end"}),
    "end, newest first": (
        f"Interval End,{LOAD}\n2026-06-13 10:45,3\n2026-06-13 10:30,2\n2026-06-13 10:15,1",
        table("", "")[1],
        {},
    ),
    "end on the new clock": case(f"bis;{LOAD}", E + ";{v}", **AUTUMN),
    "end on the new clock in spring": case(f"bis;{LOAD}", E + ";{v}", keys={"timezone": BERLIN}, **SPRING),
    "day closed by 00:00": case(
        f"Datum;Zeit bis;{LOAD}", DAY + ";{e:%H:%M};{v}", start="2026-06-13", step="h", count=48, keys={"stamps": "end"}
    ),
    "PVGIS": case(
        "time,P",
        "{t:%Y%m%d:%H%M},{v}",
        start="2026-06-13 10:10",
        step="h",
        zone="UTC",
        title="Elevation (m):\t50\n\nSlope: 20 deg.\n",
        footer="\nP: power\nT2m: 2-m air temperature\n\nA source, 2001-2026",
        keys=named("P"),
    ),
    "NSRDB": case(
        f"Year,Month,Day,Hour,Minute,{LOAD},,",
        "{t.year},{t.month},{t.day},{t.hour},{t.minute},{v},,",
        zone="-07:00",
        title="Source,Location ID,Time Zone,Local Time Zone\nmodel,17,-7,-6\n",
    ),
    "date in three columns": case(f"YEAR,MO,DY,HR,{LOAD}", "{t:%Y,%m,%d,%H},{v}", step="h"),
    "DWD": case(f"STATIONS_ID;MESS_DATUM;QN;{LOAD};eor", "  44;{t:%Y%m%d%H};  3;  {v}.0;eor", step="h", zone="UTC"),
    "Open-Meteo": case(
        f"time,{LOAD}",
        "{t:%FT%H:%M},{v}",
        zone="+02:00",
        title="latitude,longitude,utc_offset_seconds,timezone\n50.1,9.2,7200,Europe/Berlin\n\n",
    ),
    "renewables.ninja": case(
        "time,local_time,electricity",
        ISO + ",{e:%F %H:%M},{v}",
        step="h",
        zone="UTC",
        title="# Made up\n# Units: time in UTC, local_time in Europe/London\n",
        keys=named("electricity"),
    ),
    "range of the export in each row": case(
        f"Date de début;Date de fin;Horodate;{LOAD}", "2026-06-13;2026-06-14;{e:%F %T};{v}", keys={"stamps": "end"}
    ),
    "long, with the unit in the label": case(
        "MPRN,Read Value,Read Type,Read Date and End Time",
        "17,{v}000,Import (kW),{e:%d-%m-%Y %H:%M}\n17,0,Export (kW),{e:%d-%m-%Y %H:%M}",
        keys={"rename": {"Import (kW)": "load.0"}},
    ),
    "another table above": case(f"time(UTC),{LOAD}", ISO + ",{v}", zone="UTC", title="month,year\n" + "1,2011\n" * 5),
    "a zone that the times contradict": case(f"time (UTC+1),{LOAD}", ISO + ",{v}", keys={"timezone": BERLIN}, **AUTUMN),
    "time of publishing first": case(f"PublishTime,StartTime,{LOAD}", "{e:%FT%T}Z,{t:%FT%T}Z,{v}", zone="UTC"),
    "Unix seconds": (f"timestamp,{LOAD}\n1781344800,1\n1781345700,2\n1781346600,3", table("", "", zone="UTC")[1], {}),
    "order in the header": case(f"Date (MM/DD/YYYY),Time,{LOAD}", "{t:%m/%d/%Y,%H:%M},{v}", start="2026-01-02 10:00"),
    "time as HHMM": case(f"Date,Time,{LOAD}", "{t:%F,%H%M},{v}"),
    "an hour beside full stamps": case(f"time,hour,{LOAD}", ISO + ",{t.hour},{v}", start="2026-06-13", step="h"),
    "settlement periods": case(
        f"SETTLEMENT_DATE,SETTLEMENT_PERIOD,{LOAD}", "{t:%d-%b-%Y},{v},{v}", start="2026-06-13", step="30min"
    ),
    "50 settlement periods": case(
        f"settlementDate,settlementPeriod,{LOAD}",
        "{t:%F},{v},{v}",
        start="2026-10-25",
        step="30min",
        count=50,
        zone=LONDON,
    ),
    "day number and period": case(f"Date,SP,{LOAD}", "46186,{v},{v}", start="2026-06-13", step="30min"),
    "day number and clock": case(f"Datum;Zeit;{LOAD}", "46186;{t:%H:%M};{v}"),
    "96 periods": case(f"Date;Period;{LOAD}", DAY + ";{v};{v}", start="2026-06-13", count=96),
    "25 hours": case(f"Fecha;Hora;{LOAD}", DAY + ";{v};{v}", start="2026-10-25", step="h", count=25, zone=BERLIN),
    "hour ending": case(f"Date,Hour Ending,{LOAD}", "{t:%F},{v},{v}", start="2026-06-13", step="h", count=24),
    "steps": case(f";{LOAD}", "{k};{v}", keys={"start": "2026-06-13 10:00"}),
    "hours of a year": case(f"hour,{LOAD}", "{v},{v}", step="h", keys={"start": "2026-06-13 10:00"}),
    "hours beside an index": case(f",hour,{LOAD}", "{k},{k},{v}", step="h", keys={"start": "2026-06-13 10:00"}),
    "SMARD": case(
        "Start date;End date;Wind [MWh] Original resolutions",
        "{t:%b %d, %Y %I:%M %p};{e:%b %d, %Y %I:%M %p};{v}.00",
        step="h",
        keys={"rename": {"Wind [MWh] Original resolutions": "load.0"}},
    ),
    "Elia": case(
        "Datetime;Resolution code;Region;Measured;Capacity",
        "{t:%FT%T}+02:00;PT15M;North;{v};9\n{t:%FT%T}+02:00;PT15M;South;0;9",
        zone="+02:00",
        keys=named("North.Measured"),
    ),
    "seconds of the day": case(
        f"time,{LOAD}", "3600{k},{v}", step="s", keys={"start": "2026-06-13 10:00", "period_s": 1}
    ),
    "title with dates": case(
        f"Datum;Zeit;{LOAD};Status",
        DAY + ";{t:%T};{v},0;ok",
        title="Anlage;Halle;Nr\nBeginn;13.06.2026;7\nEnde;14.06.2026\n\n",
    ),
    "unit in a second row": case("time,load.0,sun\n,kW,W/m2", ISO + ",{v}000,5"),
    "unit beside the time's name": case(",load.0.p\nZeitstempel,[GW]", ISO + ",0.00{v}"),
    "two rows of names, as pandas writes": case(",load.0,load.0\n,p_mw,q_mvar\ntime,,", ISO + ",{v},0"),
    "unit in brackets": case("time,load.0 [W]", ISO + ",{v}e6"),
    "unit in a column": case("time,load.0,unit", ISO + ",{v}000,kW"),
    "energy per row": case("time,load.0.e_kwh", ISO + ",{v}00", step="6min"),
    "energy by a new name": case(
        "Zeit;Bezug in kWh", T + ";{v}.000,0", step="h", keys={"rename": {"bezug in kwh": "load.0"}}
    ),
    "long": case("time,name,value", ISO + f",{LOAD},{{v}}\n" + ISO + ",sgen.0.p_mw,9"),
    "long, one series": case("time,name,value", ISO + f",{LOAD},{{v}}"),
    "long, with quantities": case("time,element,p_mw,q_mvar", ISO + ",load.1,9,9\n" + ISO + ",load.0,{v},9"),
    "long, in three labels": case(
        "time,table,index,variable,value", ISO + ",load,1,p_mw,9\n" + ISO + ",load,0,p_mw,{v}"
    ),
    "long, with a status": case(
        "MTU,Area,Type,Status,Generation (MW)",
        f"{T} - {E},A,Solar,ok,{{v}}\n{T} - {E},A,Wind,estimated,n/e",
        f"{T} - {E},A,Solar,estimated,{{v}}\n{T} - {E},A,Wind,estimated,n/e",
        keys=named("Solar"),
        **AUTUMN,
    ),
}


def rows(header, *values, delimiter=",", step="15min"):
    times = pd.date_range("2026-03-13", periods=len(values), freq=step)
    return "\n".join([header, *(f"{time}{delimiter}{value}" for time, value in zip(times, values, strict=True))])
