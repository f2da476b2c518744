"""Nets and profiles on disk, in forms that run no code when they are read."""

import functools
import json
import os
import re
import sys
from pathlib import Path

import pandapower as pp
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from flexloop.files import replacing
from flexloop.grid.profiles import Profiles
from flexloop.grid.tables import Net, copied

# Importing pandapower sets this, by way of pandera. With it, pyarrow stores a local time as if it were UTC.
os.environ.pop("PYARROW_IGNORE_TIMEZONE", None)

_NEAR_A_DOUBLES_ENDS = re.compile(r"(?<=[\[,:-])\d(\.\d+)?e[+-]3\d\d(?=[\],}])")


def write_net(net: Net, path: Path) -> None:
    with replacing(path) as draft:
        draft.write_text(_within_range(pp.to_json(net)), encoding="utf-8")


def read_net(path: Path) -> Net:
    return parse_net(path.read_text(encoding="utf-8"), convert=True)


def parse_net(text: str, **options: bool) -> Net:
    """pandapower's reader, which spends half of its time on a small net making an empty one to fill."""
    empty = copied(empty_net()) if text.count("pandapowerNet") == 1 else None  # nets within nets would share it
    return pp.from_json_string(_within_range(text), empty_dict_like_object=empty, **options)


def _within_range(text: str) -> str:
    """pandas rounds the largest double up, and then refuses it. Nor does it read what is below the least normal one."""

    def readable(match: re.Match[str]) -> str:
        size = float(match[0])
        return "1e+308" if size > sys.float_info.max else "0.0" if size < sys.float_info.min else match[0]

    return _NEAR_A_DOUBLES_ENDS.sub(readable, text)


@functools.cache
def empty_net() -> Net:
    """Shared, and so not to be changed."""
    return copied(pp.create_empty_network())


def write_profiles(profiles: Profiles, path: Path) -> None:
    columns = {"time": pa.array(profiles.times)} | {str(k): column for k, column in enumerate(profiles.factors.T)}
    with replacing(path) as draft:
        pq.write_table(pa.table(columns, metadata={"targets": json.dumps(profiles.targets)}), draft)


def read_profiles(path: Path) -> Profiles:
    table = pq.read_table(path)
    targets = {name: (column, scale) for name, (column, scale) in json.loads(table.schema.metadata[b"targets"]).items()}
    frame = table.to_pandas()
    return Profiles(pd.DatetimeIndex(frame.pop("time")), frame.to_numpy(float), targets)
