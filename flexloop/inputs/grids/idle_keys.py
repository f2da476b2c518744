"""The keys of `[grid]` that would have no effect on the grid at hand."""

from collections.abc import Iterator

import numpy as np

from flexloop.errors import InputError
from flexloop.grid.split import BOUNDARY_KV, IS_MV
from flexloop.grid.tables import Net, numbers
from flexloop.inputs.grids.settings import GridSettings, TransformerSettings


def refuse_idle_keys(net: Net, grid: GridSettings) -> None:
    """A stored scenario states every key, so one that is at its default counts as not given."""
    if problems := list(_idle_keys(net, grid)):
        raise InputError(*problems)


def _idle_keys(net: Net, grid: GridSettings) -> Iterator[str]:
    if grid.boundaries_kv[-1] != BOUNDARY_KV and np.isfinite(numbers(net.bus, IS_MV)).all():
        yield (
            "grid.boundary_kv: it decides no bus, as the column is_mv or the buses under [[grid.mv]] decide them all. "
            "Leave the key out."
        )
    usual_step = TransformerSettings.model_fields["tap_step_percent"].default
    for k, given in enumerate(entry.transformer for entry in grid.mv):
        if isinstance(given, TransformerSettings) and not given.tap_steps and given.tap_step_percent != usual_step:
            yield f"grid.mv[{k}].transformer.tap_step_percent: with tap_steps = 0 there are no taps. Leave the key out."
