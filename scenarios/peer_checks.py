"""What the peers' settings mean in a given grid, and where they do not fit it."""

import ipaddress
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec

import numpy as np

from flexloop.agents.messages import MAX_MVA
from flexloop.errors import InputError
from flexloop.grid.split import Split, with_several
from flexloop.grid.tables import Net, flags, numbers
from flexloop.scenarios.peer_settings import Connection, Hardware
from flexloop.scenarios.placement import HERE, PROCESS
from flexloop.scenarios.schema import Scenario
from flexloop.settings import suggestion
from flexloop.simulators.bridge.wire import Keys
from flexloop.simulators.elements.devices import Rating
from flexloop.simulators.modbus.settings import WRITTEN, Modbus

_CREDIBLE = 10  # times its size: no device has such a power


def connections(scenario: Scenario) -> dict[str, Connection]:
    """All peers, by names such as "sgen.12", "dso.NAME", "controller" and "grid"."""
    return {device.name: device for device in scenario.hardware} | scenario.external.by_name


def _by_key(scenario: Scenario) -> dict[str, Connection]:
    """All peers, by their tables in the scenario."""
    devices = {f"hardware[{k}]": device for k, device in enumerate(scenario.hardware)}
    return devices | {f"external.{name}": one for name, one in scenario.external.by_name.items()}


def exclusive_problems(scenario: Scenario) -> Iterator[str]:
    """What serves one run at a time, so that a sweep or a comparison cannot use it."""
    own_peer = "Use `flexloop run`, or emulate = true without addresses, which gives each run a peer of its own."
    for table, connection in _by_key(scenario).items():
        shared = connection.addresses
        if isinstance(connection, Hardware) and connection.modbus and not connection.emulate:
            shared = {"modbus": f"the device at {connection.modbus.place}"}
        for key, what in shared.items():
            yield f"{table}.{key}: runs side by side cannot share {what}. {own_peer}"
    for key, place in scenario.placement.by_key.items():
        if place not in (HERE, PROCESS):
            yield f'placement.{key}: runs side by side cannot share {place}. Use `flexloop run`, or "{HERE}".'


def keys_of(connection: Connection) -> Keys | None:
    curve = connection.curve
    return Keys.load(curve.secret_key_file, curve.peer_key_file) if curve else None


def home_of(device: Hardware, parts: Split) -> tuple[str | None, Net] | None:
    """The DSO that a device belongs to, or None for the TSO, with that one's net."""
    if device.dso is not None:
        return (device.dso, parts.dsos[device.dso]) if device.dso in parts.dsos else None
    table, index = _place(device)
    homes: list[tuple[str | None, Net]] = [(None, parts.tso), *parts.dsos.items()]
    return next(((name, net) for name, net in homes if index in net[table].index), None)


def rating_of(device: Hardware, net: Net) -> Rating:
    """`net` is the device's home. Without a rating there, the device's own bounds give one."""
    bounds_mw = max(abs(device.min_p_mw or 0), abs(device.max_p_mw or 0))
    rated = _nameplate_mva(device, net) or device.max_s_mva or bounds_mw
    low = complex(_given(device.min_p_mw, -rated), _given(device.min_q_mvar, -rated))
    high = complex(_given(device.max_p_mw, rated), _given(device.max_q_mvar, rated))
    rating = Rating(low, high, device.max_s_mva or math.inf)
    # Bounds may be far below what a device that ignores them really does.
    sizes = [rated, rating.reach_mva, abs(_own(device, net, "p_mw")) if device.element else 0]
    return replace(rating, credible_mva=min(_CREDIBLE * float(np.nanmax(sizes)) or MAX_MVA, MAX_MVA))


def _given(bound: float | None, default: float) -> float:
    return default if bound is None else bound


def _nameplate_mva(device: Hardware, net: Net) -> float | None:
    if device.element:
        rated = _own(device, net, "sn_mva")
    else:
        feeding, feeding_3w = (rows[rows.hv_bus.isin(net.ext_grid.bus)] for rows in (net.trafo, net.trafo3w))
        rated = float((feeding.sn_mva * feeding.parallel).sum() + feeding_3w.sn_hv_mva.sum())
    return rated if 0 < rated < MAX_MVA else None


def _own(device: Hardware, net: Net, column: str) -> float:
    table, index = _place(device)
    return float(numbers(net[table].loc[[index]], column)[0])


def _place(device: Hardware) -> tuple[str, int]:
    table, _, index = str(device.element).partition(".")
    return table, int(index)


def peer_problems(scenario: Scenario, parts: Split) -> Iterator[str]:
    for k, device in enumerate(scenario.hardware):
        yield from (f"hardware[{k}]{problem}" for problem in _device_problems(device, scenario, parts))
    for name, count in Counter(device.name for device in scenario.hardware).items():
        if count > 1:
            yield f"hardware: {name} has {count} devices."
    peers = [*scenario.hardware, *scenario.external.by_name.values()]
    for address, count in Counter(address for one in peers for address in (one.publish, one.subscribe)).items():
        if address and count > 1:
            yield f"{address} is given {count} times. Each publish and each subscribe needs an address of its own."
    on_modbus = [one for one in scenario.hardware if one.modbus]
    if on_modbus and not (find_spec("pymodbus") and find_spec("sunspec2")):
        yield "hardware.modbus needs pymodbus and pysunspec2. Install them with: pip install 'flexloop[modbus]'"
    for place, count in Counter(one.modbus.place for one in on_modbus if one.modbus and not one.emulate).items():
        if count > 1 and _overlap([one for one in on_modbus if one.modbus and one.modbus.place == place]):
            yield f"hardware: {count} devices would write to the same registers at {place}."
    for name, connection in connections(scenario).items():
        try:
            keys_of(connection)
        except InputError as error:
            yield f"curve of {name}: {error}"
    for table, connection in _by_key(scenario).items():
        yield from (f"{table}.{problem}" for problem in exposure_problems(connection))
    yield from _idle_placements(scenario, parts)


def exposure_problems(connection: Connection) -> Iterator[str]:
    if connection.curve and connection.unencrypted:
        yield "unencrypted: curve encrypts this connection, so give only one of them."
    if connection.curve or connection.unencrypted:
        return
    for key, address in connection.addresses.items():
        host = address.removeprefix("tcp://").rpartition(":")[0].strip("[]")
        if not (address.startswith("ipc://") or is_loopback(host)):
            yield (
                f"{key}: {address} is beyond loopback, where anyone can listen and answer. "
                "Give curve (`flexloop keys` makes the keys), or set unencrypted = true."
            )


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _idle_placements(scenario: Scenario, parts: Split) -> Iterator[str]:
    placement, external = scenario.placement, scenario.external
    for key, place in placement.by_key.items():
        if place != HERE and key in external.by_name:
            yield f"placement.{key}: [external.{key}] takes this simulator's place, so give only one of them."
    if placement.dsos != HERE and not parts.dsos.keys() - placement.dso.keys() - external.dso.keys():
        yield "placement.dsos: there is no DSO left for it to place."


def _overlap(devices: list[Hardware]) -> bool:
    """One server may stand for several elements, each with its own registers."""
    tables = [one.modbus for one in devices if one.modbus]
    written = [k for one in tables for name, own in one.registers.items() if name in WRITTEN for k in own.addresses]
    return sum(one.sunspec for one in tables) > 1 or len(set(written)) < len(written)


def _device_problems(device: Hardware, scenario: Scenario, parts: Split) -> Iterator[str]:
    if not (home := home_of(device, parts)):
        if device.dso is None:
            yield f".element: the grid has no {device.element}."
        else:
            hint = suggestion(device.dso, parts.dsos)
            yield f".dso: there is no DSO {device.dso!r}.{hint} `flexloop check` lists them."
        return
    dso, net = home
    if dso in scenario.external.dso:
        yield f": DSO {dso!r} is external, so flexloop does not simulate its grid."
    if device.dso in with_several(parts.all_terminals):
        yield f".dso: {dso!r} has several infeeds, and a device measures only one P and one Q."
    if device.element:
        table, index = _place(device)
        if dso is not None and any(other.dso == dso for other in scenario.hardware):
            yield f".element: {device.element} lies behind DSO {dso!r}, which is a device as a whole."
        if not flags(net[table].loc[[index]], "in_service")[0]:
            yield f".element: {device.element} is out of service."
    yield from _idle_keys(device)
    if not (_nameplate_mva(device, net) or device.max_s_mva or device.max_p_mw is not None):
        yield f": the grid gives {device.name} no sn_mva, so nothing bounds its setpoints. Set max_p_mw or max_s_mva."
        return
    rating, safe = rating_of(device, net), complex(device.safe_p_mw, device.safe_q_mvar)
    box = f"P from {rating.low.real:g} to {rating.high.real:g}, Q from {rating.low.imag:g} to {rating.high.imag:g}"
    if rating.low.real > rating.high.real or rating.low.imag > rating.high.imag:
        yield f": the rating is empty: {box}."
    elif rating.clamp(safe) != safe:
        circle = f", within {device.max_s_mva:g} MVA" if device.max_s_mva else ""
        yield f": safe_p_mw and safe_q_mvar must lie within the rating: {box}{circle}."


def _idle_keys(device: Hardware) -> Iterator[str]:
    """Those that would not have their effect. A default does not count as given, as in a stored scenario."""
    modbus = device.modbus
    if not modbus:
        return
    if device.valid_s != Hardware.model_fields["valid_s"].default:
        yield ".valid_s: this is for ZeroMQ. A SunSpec inverter has modbus.revert_s."
    if modbus.sunspec:
        if modbus.settle_s > modbus.revert_s / 2:
            yield ".modbus.settle_s: keep it within half of revert_s, or the setpoint lapses while the run waits."
        return
    if modbus.revert_s != Modbus.model_fields["revert_s"].default:
        yield ".modbus.revert_s: plain registers have no reversion timer. This is for sunspec = true."
    for key in ("min_q_mvar", "max_q_mvar", "safe_q_mvar"):
        if getattr(device, key) and not modbus.q_set_mvar:
            yield f".{key}: the device takes no setpoint for Q, as it has no register modbus.q_set_mvar."
    for key, register in (("safe_p_mw", modbus.p_set_mw), ("safe_q_mvar", modbus.q_set_mvar)):
        if register and not register.holds(getattr(device, key) / device.scale):
            yield f".{key}: its register cannot hold this, as a {register.type} with a scale of {register.scale:g}."
    for name, register in modbus.registers.items():
        if register.word_order == "little" and len(register.addresses) == 1:
            yield f".modbus.{name}.word_order: a {register.type} is one word, so it has no order."
