"""What counts as a broken limit, and the limits that hold where a net gives none."""

from typing import Final

from flexloop.grid.tables import RATED_BRANCHES, Net, numbers

# A limit is violated when it is exceeded by more than this. The optimisers count excess in these units.
VOLTAGE_TOLERANCE_PU: Final = 0.001
LOADING_TOLERANCE_PERCENT: Final = 0.5
POWER_TOLERANCE_SHARE: Final = 0.005  # of a machine's larger bound
POWER_TOLERANCE_MVA: Final = 0.1  # at least

MIN_VM_PU: Final = 0.9
MAX_VM_PU: Final = 1.1
MAX_LOADING_PERCENT: Final = 100.0
# With these, pandapower pads a column that is only partly given.
PADDING: Final = {"min_vm_pu": 0.0, "max_vm_pu": 2.0, "max_loading_percent": 0.0}


def fill_limits(
    net: Net,
    min_vm_pu: float = MIN_VM_PU,
    max_vm_pu: float = MAX_VM_PU,
    max_loading_percent: float = MAX_LOADING_PERCENT,
) -> list[str]:
    """Writes defaults into the net's missing limits, and says where it did."""
    columns = [("bus", "min_vm_pu", min_vm_pu), ("bus", "max_vm_pu", max_vm_pu)]
    columns += [(table, "max_loading_percent", max_loading_percent) for table in RATED_BRANCHES]
    notes = []
    for table, column, default in columns:
        values = numbers(net[table], column, PADDING[column])
        missing = values == PADDING[column]
        values[missing] = default
        net[table][column] = values
        if missing.any():
            notes.append(f"{table}.{column} is {default:g} for the {missing.sum()} that give none.")
    return notes
