"""Models that differ from the true grid: by drawn errors, or by the data in a file of the controller's own."""

import copy
from collections.abc import Iterator

import numpy as np
from pydantic import Field

from flexloop.errors import InputError
from flexloop.grid.draws import Draws
from flexloop.grid.network import Network
from flexloop.grid.tables import BRANCH_BUSES, Net, numbers
from flexloop.inputs.grids.loading import load_grid
from flexloop.inputs.grids.settings import GridSettings
from flexloop.inputs.paths import InputFile
from flexloop.settings import Settings
from flexloop.wording import some

_SIDES = ("hv", "mv", "lv")
_WINDINGS = [name for side in _SIDES for name in (f"sn_{side}_mva", f"vn_{side}_kv")]
_SERIES = {
    "line": ("r_ohm_per_km", "x_ohm_per_km"),
    "trafo": ("vk_percent", "vkr_percent"),
    "trafo3w": tuple(f"{part}_{side}_percent" for part in ("vk", "vkr") for side in _SIDES),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu"),
}
# What a control centre has only from its data base. Switches, taps and powers it is told, and limits it is given.
_PARAMETERS = {
    "line": (*_SERIES["line"], "length_km", "c_nf_per_km", "g_us_per_km", "parallel"),
    "trafo": (*_SERIES["trafo"], "sn_mva", "vn_hv_kv", "vn_lv_kv", "pfe_kw", "i0_percent", "parallel"),
    "trafo3w": (*_SERIES["trafo3w"], *_WINDINGS, "pfe_kw", "i0_percent"),
    "impedance": (*_SERIES["impedance"], "sn_mva"),
}


class Errors(Settings):
    """Wrong models and noisy measurements. The figures are standard deviations, and the controller knows them."""

    impedance: float = Field(default=0.0, ge=0, le=1)
    """Relative, of each branch's series impedance in the controller's model."""
    model_file: InputFile | None = None
    """A grid file from which the controller's model takes the data of its branches. `impedance` comes on top."""
    dso_impedance: float = Field(default=0.0, ge=0, le=1)
    """Relative, of each branch's series impedance in the DSOs' models."""
    vm_pu: float = Field(default=0.0, ge=0, le=0.1)
    """Of the voltages that the controller is told."""
    power: float = Field(default=0.0, ge=0, le=0.2)
    """Relative, of the powers and loadings that it is told."""
    seed: int = 0
    """For all of them."""

    @property
    def is_noisy(self) -> bool:
        return bool(self.vm_pu or self.power)

    @property
    def mislead_controller(self) -> bool:
        return bool(self.impedance or self.model_file or self.is_noisy)


def with_wrong_impedances(net: Net, deviation: float, seed: int) -> Net:
    """A shallow copy of the net. Each branch's factor is lognormal with mean 1, and so never 0 or less."""
    if not deviation:
        return net
    net, variance = copy.copy(net), np.log1p(deviation**2)
    for table, columns in _SERIES.items():
        rows = net[table]
        draws = Draws(seed, "impedance", (f"{table}.{index}" for index in rows.index)).at(0)
        factor = np.exp(np.sqrt(variance) * draws - variance / 2)
        if table.startswith("trafo"):  # pandapower refuses a short-circuit voltage of 100 % and more
            factor = np.minimum(factor, 99 / np.max([numbers(rows, column, 1.0) for column in columns], axis=0))
        net[table] = rows.assign(**{column: numbers(rows, column) * factor for column in columns})
    return net


def read_model(errors: Errors, tso: Net, whole: Net) -> Net:
    """The TSO's net with the branch data of `errors.model_file`, which may hold the MV grids too."""
    try:
        own = load_grid(GridSettings(file=errors.model_file))[0]
        if problems := [*_mismatches(own, tso, whole)]:
            raise InputError(*(f"{errors.model_file}: {problem}" for problem in problems))
        model = copy.copy(tso)
        for table, columns in _PARAMETERS.items():
            rows = own[table].loc[tso[table].index]
            data = {column: numbers(rows, column, numbers(tso[table], column)) for column in columns}
            model[table] = tso[table].assign(**data)
        Network.of(model)
    except InputError as error:
        problems = [problem.removeprefix("grid.file: ") for problem in error.problems]
        raise InputError(*(f"errors.model_file: {problem}" for problem in problems)) from None
    return model


def _mismatches(own: Net, tso: Net, whole: Net) -> Iterator[str]:
    same = "The model must have the true grid's branches, under the same indices."
    for table, ends in BRANCH_BUSES.items():
        true, columns = tso[table], list(ends)
        if len(lacking := true.index.difference(own[table].index)):
            yield f"it lacks {table} {some(lacking)}. {same}"
        within = own[table][own[table][columns].isin(tso.bus.index).all(axis=1)]
        if len(surplus := within.index.difference(whole[table].index)):
            yield f"the true grid has no {table} {some(surplus)}. {same}"
        shared = true.index.intersection(own[table].index)
        moved = (own[table].loc[shared, columns].to_numpy() != true.loc[shared, columns].to_numpy()).any(axis=1)
        if moved.any():
            yield f"{table} {some(shared[moved])} joins other buses than in the true grid. {same}"
