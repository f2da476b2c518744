"""Small meshed grids at random, and any combination of the capabilities on them."""

import random

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.toolbox import reindex_buses, reindex_elements

from tests.support.bridged import add_bridge
from tests.support.grids import OVERHEAD, add_mv_grid, fresh
from tests.support.ring import TAP

STEPS = 4
# Controllable only where a scenario says so.
SHEDDABLE = {"flexibility.loads.min_p_share": 0.6}
SHIFTABLE = {"flexibility.type.Dairy": {"shift_mwh": 1.0, "min_p_share": 0.3}}
STORAGES = {"flexibility.storages": {"p_per_rated": 1, "q_per_rated": 0}}
STEPS_KEY, RAMP_KEY = "flexibility.type.PV.p_steps", "flexibility.sgens.ramp_percent_per_min"
TAPS = {"controller.controls": ["taps", "shunts"]}


def is_bridged(seed):
    """Whether the grid also has a DSO with several infeeds."""
    return random.Random(f"infeeds {seed}").random() < 0.3


def is_cascaded(seed):
    """Whether the grid also has an operator of 66 kV, with DSOs below it."""
    return random.Random(f"levels {seed}").random() < 0.25


def has_clusters(seed):
    return is_bridged(seed) or is_cascaded(seed)


def _add_middle(net, hv_bus, chance):
    buses = pp.create_buses(net, 3, 66).tolist()
    pp.create_transformer_from_parameters(
        net, hv_bus, buses[0], 200, 110, 66, 0.3, 12, 50, 0.05, tap_step_percent=1.25, **TAP
    )
    pp.create_lines(net, buses[:-1], buses[1:], chance.uniform(2, 6), OVERHEAD, parallel=2)
    pp.create_sgen(net, buses[-1], rated := chance.uniform(3, 10), sn_mva=1.05 * rated, type="WP")
    for bus in chance.sample(buses, chance.randint(1, 2)):
        feeders = add_mv_grid(net, bus, chance.uniform(1.5, 3.0))
        net.trafo.loc[net.trafo.hv_bus == bus, "vn_hv_kv"] = 66.0
        pp.create_storage(
            net, chance.choice(chance.choice(feeders)), 0.0, 1.5, sn_mva=1.0, soc_percent=50.0, type="Battery"
        )


@fresh
def meshed_grid(seed):
    """A 110 kV ring with a chord, fed at one bus or at two. It has wind parks, and one to three DSOs with PV."""
    chance, net = random.Random(f"grid {seed}"), pp.create_empty_network()
    ring = pp.create_buses(net, chance.randint(4, 6), 110).tolist()
    for infeed in ([0, 0], [2])[: chance.randint(1, 2)]:
        pp.create_ext_grid(net, above := pp.create_bus(net, 220), vm_pu=1.02)
        for bus in infeed:
            pp.create_transformer_from_parameters(
                net, above, bus, 200, 220, 110, 0.3, 12, 50, 0.05, tap_step_percent=1.25, **TAP
            )
    starts, ends = [*ring, 0], [*ring[1:], 0, chance.choice(ring[1:-1])]
    pp.create_lines(net, starts, ends, [chance.uniform(8, 35) for _ in starts], OVERHEAD)
    for bus in chance.sample(ring[1:], chance.randint(1, 2)):
        pp.create_sgen(net, bus, rated := chance.uniform(40, 80), sn_mva=1.05 * rated, type="WP")
    pp.create_load(net, chance.choice(ring), p_mw := chance.uniform(5, 20), 0.2 * p_mw, type="Dairy")
    pp.create_shunt(net, chance.choice(ring), 3.0, step=0, max_step=2)
    storages = [chance.choice(ring[1:])] * chance.randint(0, 1)
    for bus in chance.sample(ring[1:], chance.randint(1, 3)):
        feeders = add_mv_grid(net, bus, chance.uniform(1.5, 3.0), meshed=chance.random() < 0.5)
        net.load.loc[net.load.index[-chance.randint(1, 8)], "type"] = "Dairy"
        storages.append(chance.choice(chance.choice(feeders)))
    for bus in storages:
        mw = chance.uniform(3, 8) if bus in ring else chance.uniform(0.5, 1.5)
        pp.create_storage(net, bus, 0.0, mw * chance.uniform(0.3, 2), sn_mva=mw, soc_percent=50.0, type="Battery")
    if is_bridged(seed):
        chance = random.Random(f"bridge {seed}")
        inner = add_bridge(
            net, chance.sample(ring, chance.choice([2, 2, 3])), chance.uniform(2, 5), chance.uniform(1, 3)
        )
        pp.create_storage(net, chance.choice(inner), 0.0, 1.5, sn_mva=1.0, soc_percent=50.0, type="Battery")
    if is_cascaded(seed):
        chance = random.Random(f"middle {seed}")
        _add_middle(net, chance.choice(ring[1:]), chance)
    net.load["sn_mva"] = 1.5 * net.load.p_mw
    net.sgen.loc[net.sgen.type != "WP", "type"] = "PV"
    net.sgen.loc[net.sgen.index[[0, -1]], "name"] = ["First", "Last"]
    return net


def weather(seed):
    """Factors by interval. The wind is at its strongest in the second, and has died down in the last."""
    chance = random.Random(f"weather {seed}")
    wind = [chance.uniform(0.4, 1), 1.0, chance.uniform(0.7, 1), 0.05]
    sun = [chance.uniform(0.6, 1), 1.0, chance.uniform(0.6, 1), 0.3]
    return pd.DataFrame({"wind": wind, "sun": sun}, pd.date_range("2026-06-01 12:00", periods=STEPS, freq="15min"))


def renumbered(net, seed):
    """The same grid with other indices, and with its tables in their order."""
    shuffled = np.random.default_rng(seed).permutation
    reindex_buses(net, dict(zip(net.bus.index, 100 + shuffled(len(net.bus)), strict=True)))
    for table in ("line", "trafo", "sgen", "load", "storage", "ext_grid"):
        reindex_elements(net, table, 50 + shuffled(len(net[table])))
        net[table] = net[table].sort_index()
    net.bus = net.bus.sort_index()
    return net


def capabilities(seed):
    """Scenario keys. Each capability is drawn by itself."""
    chance, keys = random.Random(f"capabilities {seed}"), {}
    for share, more in [
        (0.3, {"security.outages": "all"}),
        (0.4, TAPS),
        (0.4, {"dsos.taps.mode": chance.choice(["relay", "offered"])}),
        (0.4, STORAGES),
        (0.3, SHEDDABLE),
        (0.3, SHIFTABLE),
        (0.4, {"controller.horizon": chance.randint(2, STEPS)}),
    ]:
        keys |= more if chance.random() < share else {}
    if has_clusters(seed) and "dsos.taps.mode" in keys:
        keys["dsos.taps.mode"] = "relay"
    return keys | ders(seed) | ({"grid.boundary_kv": [100, 60]} if is_cascaded(seed) else {})


def ders(seed):
    chance, keys = random.Random(f"ders {seed}"), {}
    for share, more in [
        (0.25, {"flexibility.type.PV.q_of_u": "VDE-AR-N 4110"}),
        (0.15, {'flexibility.element."sgen.First".q_of_u': "IEEE 1547"}),
        (0.2, {'flexibility.element."sgen.Last"': {"controllable": False, "cos_phi_of_p": "VDE-AR-N 4105"}}),
        (0.2, {STEPS_KEY: [0, 0.3, 0.6, 1]}),
        (0.2, {"response.time_constant_s": 3}),
        (0.2, {RAMP_KEY: 30}),
    ]:
        keys |= more if chance.random() < share else {}
    return keys


def prices(seed, factor=1.0):
    """All prices, with the defaults written out."""
    chance = random.Random(f"prices {seed}")
    found = {"p_per_mwh": 100, "q_per_mvarh": chance.choice([0.1, 0.1, 2]), "tap_move": 0.25, "shunt_move": 0.25}
    found["type.Battery.p_per_mwh"] = chance.choice([10, 100])
    if chance.random() < 0.5:
        found |= {f"type.{kind}.p_per_mwh": chance.uniform(40, 160) for kind in ("WP", "PV", "Dairy")}
    found |= chance.choice([{}, {}, {}, {"losses_per_mwh": 0}, {"losses_per_mwh": 60}])
    return {f"prices.{key}": factor * price for key, price in found.items()}


def uncertainties(seed):
    """Scenario keys that bring in chance."""
    chance, keys = random.Random(f"uncertainties {seed}"), {}
    errors = {"errors.impedance": 0.05, "errors.power": 0.005, "errors.vm_pu": 0.001, "errors.dso_impedance": 0.03}
    if chance.random() < 0.3:
        keys |= dict(chance.sample(sorted(errors.items()), chance.randint(1, 4))) | {"errors.seed": seed}
    if chance.random() < 0.3:
        keys |= {"forecast.sgens": 0.04, "forecast.loads": 0.02, "forecast.seed": seed}
    if keys and chance.random() < 0.5:
        keys["controller.risk"] = 0.05
    if chance.random() < 0.3:
        keys["links"] = {"loss": 0.1, "delay_s": chance.choice([0, 0.5]), "jitter_s": 0.5, "seed": seed}
    return keys


def without(keys, prefix):
    return {key: value for key, value in keys.items() if not key.startswith(prefix)}


def acting(keys):
    """Without those that are about what the others do not bring in, and so would be refused."""
    needs = {
        "prices.tap_move": TAPS,
        "prices.shunt_move": TAPS,
        "prices.type.Battery.p_per_mwh": STORAGES,
        "prices.type.Dairy.p_per_mwh": SHEDDABLE | SHIFTABLE,
        "controller.horizon": STORAGES | SHIFTABLE,
        "controller.risk": ["errors.impedance", "errors.power", "errors.vm_pu", "forecast.sgens"],
    }
    return {key: value for key, value in keys.items() if key not in needs or not keys.keys().isdisjoint(needs[key])}
