"""pandapower's power flow options (`user_pf_options`), of which a joined net can have only one set."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from flexloop.grid.network import START_OPTIONS
from flexloop.grid.tables import RATED_BY_POWER, Net, flags, numbers
from flexloop.grid.units import INJECTION_SIGN
from flexloop.inputs.grids.converted import store_voltages

# Those that change results, with their defaults.
_DEFAULTS = {
    "voltage_depend_loads": True,
    "consider_line_temperature": False,
    "trafo3w_losses": "hv",
    "trafo_model": "t",
    "calculate_voltage_angles": True,
    "switch_rx_ratio": 2,
    "neglect_open_switch_branches": False,
    "enforce_q_lims": False,
}
_LOAD_SHARES = [f"const_{kind}_{power}_percent" for kind in "zi" for power in "pq"]
_ALPHA = 0.004  # per kelvin; pandapower's temperature coefficient for lines that give none


def _store_start_values(net: Net) -> None:
    """Moves them from the options, where they go by position and so fit no part of the net, to `res_bus`."""
    if not any(option in net.user_pf_options for option in START_OPTIONS):
        return
    vm_pu, va_degree = (net.user_pf_options.get(option) for option in START_OPTIONS)
    net["user_pf_options"] = {key: value for key, value in net.user_pf_options.items() if key not in START_OPTIONS}
    if np.shape(vm_pu) == np.shape(va_degree) == (len(net.bus),):
        store_voltages(net, np.asarray(vm_pu), np.asarray(va_degree))


def apply_options(net: Net) -> None:
    """Writes into the tables what the options mean for them."""
    _store_start_values(net)
    if net.user_pf_options.get("trafo_loading") == "power":
        net.trafo[RATED_BY_POWER] = net.trafo3w[RATED_BY_POWER] = True
    for rows in (net[table] for table in INJECTION_SIGN if net.user_pf_options.get("enforce_q_lims")):
        q_mvar = np.fmin(np.fmax(numbers(rows, "q_mvar"), numbers(rows, "min_q_mvar")), numbers(rows, "max_q_mvar"))
        if (q_mvar != numbers(rows, "q_mvar")).any():
            rows["q_mvar"] = q_mvar


def reconcile(hv: Net, attached: Mapping[str, Net]) -> Iterator[str]:
    """Where files differ in an option, writes it into each net's tables; or says that the HV net's holds."""
    for option, default in _DEFAULTS.items():
        own = hv.user_pf_options.get(option, default)
        others = {name: net.user_pf_options.get(option, default) for name, net in attached.items()}
        differing = [name for name, value in others.items() if value != own and _matters(option, attached[name])]
        if differing and (write := _WRITERS.get(option)):
            for net in (hv, *attached.values()):
                write(net, net.user_pf_options.pop(option, default))
        else:
            for name in differing:
                yield f"{name}: its power flow option {option} is {others[name]}, but the HV grid's {own} holds."


def _matters(option: str, net: Net) -> bool:
    if option == "voltage_depend_loads":
        return any(numbers(net.load, column, 0.0).any() for column in _LOAD_SHARES)
    tables = {"trafo3w_losses": net.trafo3w, "enforce_q_lims": net.gen, "switch_rx_ratio": net.switch}
    if option == "neglect_open_switch_branches":
        return not flags(net.switch, "closed").all()
    return len(tables.get(option, net.bus)) > 0


def _write_load_model(net: Net, dependent: object) -> None:
    if not dependent:
        net.load[_LOAD_SHARES] = 0.0


def _write_temperature(net: Net, considered: object) -> None:
    if considered:
        alpha = numbers(net.line, "alpha", 0.0 if "alpha" in net.line else _ALPHA)
        net.line["r_ohm_per_km"] *= 1 + alpha * (numbers(net.line, "temperature_degree_celsius", 20.0) - 20)


def _write_loss_side(net: Net, side: object) -> None:
    if "loss_side" not in net.trafo3w:
        net.trafo3w["loss_side"] = str(side).lower()


_WRITERS: dict[str, Callable[[Net, object], None]] = {
    "voltage_depend_loads": _write_load_model,
    "consider_line_temperature": _write_temperature,
    "trafo3w_losses": _write_loss_side,
}
