"""Reading profile files in tests, without the rest of a scenario."""

import pandapower as pp
import pandas as pd

from flexloop import InputError
from flexloop.inputs.series.profile_files import read_profile_files
from flexloop.inputs.series.settings import ProfileSettings
from flexloop.inputs.series.timing import RunClock
from tests.support.grids import fresh, joint_grid


@fresh
def named_grid():
    """Load 0 takes 10 MW and 2 Mvar, sgen 0 gives 60 MW, and gen 0 gives 20 MW."""
    net = joint_grid()
    net.load.loc[[1, 2, 3, 4], "name"] = ["Mühle Süd", "Łódź", "twin", "twin"]
    net.sgen["type"] = ["WP"] + ["PV"] * 16
    pp.create_gen(net, 1, 20, vm_pu=1.05, name="Hydro")
    return net


def read_set(folder, files, net=None, start=None, interval_s=900, **keys):
    """`files` has each one's text or bytes by name, or None if it is written already."""
    for name, content in files.items():
        if content is not None:
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    settings = ProfileSettings(file=[folder / name for name in files], **keys)
    return read_profile_files(settings, net or named_grid(), RunClock(start and pd.Timestamp(start), interval_s))


def whole(series, interval_s=None, fill_gaps=False):
    """The profiles for all the time that the series cover."""
    interval_s = interval_s or series.timelines[0].lengths.min().total_seconds() or 900
    start, end = series.reach(interval := pd.Timedelta(seconds=interval_s))
    if (gaps := list(series.gaps(start, end))) and not fill_gaps:
        raise InputError(*gaps)
    return series.profiles(start, (end - start) // interval, interval_s)


def read(folder, content, name="p.csv", net=None, **keys):
    return whole(read_set(folder, {name: content}, net, **keys), fill_gaps=keys.get("fill_gaps"))


def columns(profiles):
    return {name: (profiles.factors[:, k] * scale).tolist() for name, (k, scale) in profiles.targets.items()}
