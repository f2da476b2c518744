"""What a user should know about how a sound net is taken."""

from collections.abc import Iterator

import numpy as np

from flexloop.grid.tables import Net, flags, numbers
from flexloop.wording import some

_FROM_READER = "_remarks"  # pandapower does not save an entry whose name begins with an underscore


def remark(net: Net, *notes: str) -> None:
    """Keeps what a file's reader has to say with the net, until `take_remarks` fetches it."""
    net[_FROM_READER] = [*net.get(_FROM_READER, ()), *notes]


def take_remarks(net: Net) -> list[str]:
    return list(net.pop(_FROM_READER, ()))


def remarks(net: Net) -> Iterator[str]:
    yield from _three_winding_taps(net)
    if len(unrated := net.line.index[flags(net.line, "in_service") & np.isnan(numbers(net.line, "max_i_ka"))]):
        yield f"line {some(unrated)}: max_i_ka is empty or stands for none, so there is no loading limit."
    if len(net.get("profiles", ())):
        yield "The profiles inside the grid file are not used. Give them as profiles.file, or use grid.simbench."


def _three_winding_taps(net: Net) -> Iterator[str]:
    rows = net.trafo3w[flags(net.trafo3w, "in_service")]
    tabular = flags(rows, "tap_dependency_table")
    typed = rows.reindex(columns=["tap_changer_type"]).tap_changer_type.isin(["Ratio", "Symmetrical", "Ideal"])
    stepped = (numbers(rows, "tap_step_percent", 0.0) != 0) | (numbers(rows, "tap_step_degree", 0.0) != 0)
    tapped = np.isfinite(numbers(rows, "tap_pos")) & (stepped | tabular)
    if len(ignored := rows.index[tapped & ~typed & ~tabular]):
        yield f"trafo3w {some(ignored)}: tap_pos has no effect, as in pandapower, because tap_changer_type is not set."
    if len(fixed := rows.index[tapped & (typed | tabular)]):
        yield f"trafo3w {some(fixed)}: the tap stays at tap_pos; only two-winding transformers regulate."
