"""Seeded random grids in pypowsybl, and their files as pypowsybl writes them."""

import cmath
import math
import re
import sys
import zipfile
from collections import Counter

import numpy as np
import pandas as pd
import pypowsybl

LEVEL_CODES = {380: "1", 220: "2", 110: "5", 27: "7"}
STATION_MW = {380: 150, 220: 80, 110: 25, 27: 4}
TAPS = range(-8, 9)
SLACK = "slack"


def solve(network, slack_bus):
    """With what a file's data say and no more: one slack, gens within their Q limits, and taps where they stand."""
    options = {"slackBusSelectionMode": "NAME", "slackBusesIds": slack_bus, "newtonRaphsonConvEpsPerEq": "1e-9"}
    options |= {"generatorsWithZeroMwTargetAreNotStarted": "false"}
    parameters = pypowsybl.loadflow.Parameters(
        distributed_slack=False, read_slack_bus=False, twt_split_shunt_admittance=True, provider_parameters=options
    )
    return pypowsybl.loadflow.run_ac(network, parameters)[0].status.name == "CONVERGED"


def _table(rows):
    return pd.DataFrame(rows).set_index("id")


class RandomGrid:
    """A ring of stations with 380 kV and 220 kV, some with 110 kV, in what UCTE-DEF can hold. Each bus has a load."""

    no_limit = 9999.0

    def __init__(self, seed):
        self.rng, self.network = np.random.default_rng(seed), pypowsybl.network.create_empty()
        self.kv, self.regulated, self._uses = {}, set(), Counter()
        self.stations = [f"DS{k:02}__" for k in range(self.rng.integers(3, 7))]
        for station in self.stations:
            self.add_station(station)
        for kv in (380, 220):
            ring = [self.bus(station, kv) for station in self.stations]
            for start, end in zip(ring, ring[1:] + ring[:1], strict=True):
                self.add_line(start, end)
            self.add_line(ring[0], ring[2], is_on=self.chance(0.5))
            self.add_line(ring[1], ring[2], x_factor=-4 if self.chance(0.2) else 1)
        self.slack_bus = self.bus(self.stations[0], 380)
        self.add_slack()
        for station in self.stations[1:]:
            self.add_plants(station)
            if self.chance(0.5):
                self.add_phase_shifter(station)
        self.add_borders()

    def chance(self, share):
        return bool(self.rng.random() < share)

    def between(self, low, high):
        return round(float(self.rng.uniform(low, high)), 3)

    def bus(self, station, kv, busbar=1):
        return f"{station}{LEVEL_CODES[kv]}{busbar}"

    def branch_id(self, start, end):
        self._uses[start, end] += 1
        return f"{start} {end} {self._uses[start, end]}"

    def bay(self, bus, side="", is_on=True):
        """The arguments that connect an element to a bus."""
        place = {f"voltage_level{side}_id": bus[:7], f"connectable_bus{side}_id": bus}
        return place | {f"bus{side}_id": bus} if is_on else place

    def add_level(self, station, kv):
        level = self.bus(station, kv)[:7]
        self.network.create_voltage_levels(id=level, substation_id=station, topology_kind="BUS_BREAKER", nominal_v=kv)
        return self.add_bus(station, kv, 1)

    def add_busbar(self, bus):
        self.network.create_buses(id=bus, voltage_level_id=bus[:7])

    def add_bus(self, station, kv, busbar):
        bus = self.bus(station, kv, busbar)
        self.kv[bus] = kv
        self.add_busbar(bus)
        p_mw = self.between(0.1, 1) * STATION_MW[kv]
        self.network.create_loads(id=f"{bus}_load", p0=p_mw, q0=p_mw * self.between(-0.1, 0.3), **self.bay(bus))
        return bus

    def add_station(self, station):
        self.network.create_substations(id=station, country="DE")
        high, middle = self.add_level(station, 380), self.add_level(station, 220)
        self.add_transformer(high, middle, 600)
        if self.chance(0.6):
            self.add_transformer(middle, low := self.add_level(station, 110), 200)
            self.add_transformer(high, low, 300, is_on=self.chance(0.5))
        if self.chance(0.5):
            self.add_coupler(middle, second := self.add_bus(station, 220, 2), is_open=self.chance(0.3))
            self.add_transformer(high, second, 400)

    def add_coupler(self, start, end, is_open):
        ends = {"voltage_level_id": start[:7], "bus1_id": start, "bus2_id": end}
        self.network.create_switches(id=self.branch_id(start, end), kind="BREAKER", open=is_open, **ends)

    def add_limit(self, element, side, value, kind="CURRENT", duration=-1):
        limit = {"element_id": element, "side": side, "name": f"{duration}", "type": kind, "value": float(value)}
        self.network.create_operational_limits(**limit, acceptable_duration=duration)

    def add_limits(self, branch, amperes):
        for side, value in zip(("ONE", "TWO"), amperes, strict=True):
            self.add_limit(branch, side, round(value))

    def add_line(self, start, end, is_on=True, x_factor=1):
        name, km = self.branch_id(start, end), self.between(20, 90)
        half = km * self.between(1.3, 2.2) * 1e-6
        sizes = {"r": km * self.between(0.02, 0.06), "x": km * 0.3 * x_factor, "b1": half, "b2": half}
        self.network.create_lines(id=name, **sizes, **self.bay(start, 1, is_on), **self.bay(end, 2, is_on))
        if self.chance(0.8):
            self.add_limits(name, self.rng.uniform(800, 2500, 2))
        return name

    def add_plain_transformer(self, start, end, mva, is_on=True):
        name = self.branch_id(end, start)  # UCTE-DEF names the regulated winding second
        kv = [round(self.kv[bus] * self.between(1.0, 1.05), 1) for bus in (start, end)]
        ohm = kv[1] ** 2 / mva
        sizes = {"r": ohm * self.between(0.001, 0.004), "x": ohm * self.between(0.1, 0.16)}
        if self.chance(0.7):
            sizes |= {"g": self.between(0, 0.0004) / ohm, "b": self.between(-0.003, 0.001) / ohm}
        rated = {"rated_u1": kv[0], "rated_u2": kv[1], "rated_s": mva}
        ends = self.bay(start, 1, is_on) | self.bay(end, 2, is_on)
        self.network.create_2_windings_transformers(id=name, **sizes, **rated, **ends)
        if self.chance(0.7):
            self.add_limits(name, 1000 * mva * self.between(0.9, 1.3) / math.sqrt(3) / np.array(kv))
        return name

    def add_transformer(self, high, low, mva, is_on=True):
        name = self.add_plain_transformer(*((high, low) if self.chance(0.5) else (low, high)), mva, is_on)
        if self.chance(0.7):
            self.add_ratio_taps(name)
        if self.chance(0.3):
            self.add_phase_taps(name)

    def add_phase_shifter(self, station):
        """In series with a line to the first station."""
        behind = self.add_bus(station, 380, 3)
        self.add_phase_taps(self.add_plain_transformer(self.bus(station, 380), behind, 1000))
        self.add_line(behind, self.slack_bus)

    def step(self, name, ratio):
        return {"id": name, "rho": 1 / abs(ratio), "r": 0.0, "x": 0.0, "g": 0.0, "b": 0.0}

    def add_ratio_taps(self, name, **side):
        size = self.between(0.005, 0.012)
        steps = [self.step(name, 1 + tap * size) for tap in TAPS]
        changer = {"id": name, "tap": int(self.rng.integers(-4, 5)), "low_tap": TAPS[0], "oltc": True} | side
        self.network.create_ratio_tap_changers(_table([changer]), _table(steps))

    def add_phase_taps(self, name, **side):
        size, theta = self.between(0.004, 0.012), math.radians(self.rng.choice([30, 60, 90, 120, -60]))
        if self.chance(0.5):
            ratios = [cmath.rect(1, 2 * math.atan(tap * size / 2)) for tap in TAPS]
        else:
            ratios = [1 + cmath.rect(tap * size, theta) for tap in TAPS]
        steps = [self.step(name, ratio) | {"alpha": -math.degrees(cmath.phase(ratio))} for ratio in ratios]
        changer = {"id": name, "tap": int(self.rng.integers(-6, 7)), "low_tap": TAPS[0], "regulating": False} | side
        changer["regulation_mode"] = "CURRENT_LIMITER"
        self.network.create_phase_tap_changers(_table([changer]), _table(steps))

    def add_generator(self, name, bus, p_mw, **control):
        self.network.create_generators(id=name, min_p=0, max_p=2 * p_mw, target_p=p_mw, **control, **self.bay(bus))
        self.network.create_minmax_reactive_limits(id=name, min_q=-self.no_limit, max_q=self.no_limit)

    def add_slack(self):
        self.add_generator(SLACK, self.slack_bus, 1000, voltage_regulator_on=True, target_v=self.between(396, 401))
        self.network.create_extensions("slackTerminal", voltage_level_id=self.slack_bus[:7], element_id=SLACK)
        self.regulated.add(self.slack_bus)

    def add_plants(self, station):
        bus = self.bus(station, self.rng.choice([380, 220]))
        name, p_mw = f"{bus}_plant", self.between(30, 250)
        if self.chance(0.3):
            self.add_generator(name, bus, p_mw, voltage_regulator_on=False, target_q=self.between(-30, 30))
            return
        self.add_generator(name, bus, p_mw, voltage_regulator_on=True, target_v=self.target_kv(bus), target_q=0)
        if self.chance(0.7):
            self.add_q_limits(name, p_mw)

    def target_kv(self, bus):
        self.regulated.add(bus)
        return self.kv[bus] * self.between(1.04, 1.055)

    def add_q_limits(self, name, p_mw):
        self.network.create_minmax_reactive_limits(id=name, min_q=-self.between(10, 150), max_q=self.between(10, 150))

    def add_borders(self):
        """One line that ends at a boundary node, and two that meet in one."""
        first, second, third = (self.bus(station, 380) for station in self.stations[:3])
        self.add_boundary_line(second, "XOPEN_11", self.between(-200, 200), self.between(-40, 40))
        halves = [self.add_boundary_line(bus, "XTIE__11", 0, 0) for bus in (first, third)]
        self.network.create_tie_lines(id=" + ".join(halves), boundary_line1_id=halves[0], boundary_line2_id=halves[1])

    def add_boundary_line(self, bus, node, p_mw, q_mvar):
        """Without charging, all of which pypowsybl would put at the near end."""
        name, sizes = self.branch_id(node, bus), {"r": self.between(0.5, 2), "x": self.between(5, 20), "g": 0, "b": 0}
        line = {"id": name, "p0": p_mw, "q0": q_mvar, "pairing_key": node} | sizes | self.bay(bus)
        generation = {"id": name, "min_p": 0.0, "max_p": 500.0, "target_p": 0.0, "target_q": 0.0}
        self.network.create_boundary_lines(_table([line]), _table([generation | {"voltage_regulator_on": False}]))
        return name

    def write(self, folder):
        self.network.save(path := folder / "grid.uct", "UCTE")
        return path


class RandomCgmesGrid(RandomGrid):
    """With what only CGMES can hold as well. Half of them are node-breaker models, and half have a solved state."""

    no_limit = sys.float_info.max

    def __init__(self, seed, cim_version):
        self.cim_version, self.has_nodes, self.is_solved = cim_version, seed % 2 == 1, seed % 4 > 1
        self.topology = "NODE_BREAKER" if self.has_nodes else "BUS_BREAKER"
        self._nodes, self._busbar_node = Counter(), {}
        super().__init__(seed)

    def new_node(self, bus):
        self._nodes[bus[:7]] += 1
        return self._nodes[bus[:7]]

    def add_breaker(self, name, bus, node, is_open):
        ends = {"voltage_level_id": bus[:7], "node1": self._busbar_node[bus], "node2": node}
        self.network.create_switches(id=name, kind="BREAKER", open=is_open, **ends)

    def bay(self, bus, side="", is_on=True):
        if not self.has_nodes:
            return super().bay(bus, side, is_on)
        node = self.new_node(bus)
        self.add_breaker(f"{bus}_bay{node}", bus, node, not is_on)
        return {f"voltage_level{side}_id": bus[:7], f"node{side}": node}

    def add_level(self, station, kv):
        level = {"id": self.bus(station, kv)[:7], "topology_kind": self.topology}
        if self.chance(0.7):
            level |= {"low_voltage_limit": kv * self.between(0.85, 0.95), "high_voltage_limit": kv * 1.12}
        self.network.create_voltage_levels(substation_id=station, nominal_v=kv, **level)
        return self.add_bus(station, kv, 1)

    def add_busbar(self, bus):
        if not self.has_nodes:
            super().add_busbar(bus)
            return
        self._busbar_node[bus] = self.new_node(bus)
        self.network.create_busbar_sections(id=bus, voltage_level_id=bus[:7], node=self._busbar_node[bus])

    def add_coupler(self, start, end, is_open):
        if self.has_nodes:
            self.add_breaker(self.branch_id(start, end), start, self._busbar_node[end], is_open)
        else:
            super().add_coupler(start, end, is_open)

    def branch_id(self, start, end):
        return super().branch_id(start, end).replace(" ", "-")

    def add_limits(self, branch, amperes):
        for side, value in zip(("ONE", "TWO"), amperes, strict=True):
            limit = {"element_id": branch, "side": side, "type": "CURRENT"}
            permanent = limit | {"name": "permanent", "value": value, "acceptable_duration": -1}
            temporary = limit | {"name": "short", "value": 1.3 * value, "acceptable_duration": 600}
            self.network.create_operational_limits(pd.DataFrame([permanent, temporary]).set_index("element_id"))

    def step(self, name, ratio):
        """Impedances change with the tap."""
        change = 100 * abs(ratio - 1)
        return super().step(name, ratio) | {"r": change, "x": 2 * change}

    def add_station(self, station):
        super().add_station(station)
        middle = self.bus(station, 220)
        if self.chance(0.5):
            self.add_three_windings(station)
        if self.chance(0.5):
            self.add_shunt(middle)
        if self.chance(0.3):
            sizes = {"min_p": -30, "max_p": 30, "target_p": self.between(-20, 20), "target_q": self.between(-5, 5)}
            self.network.create_batteries(id=f"{station}battery", **sizes, **self.bay(middle))

    def add_three_windings(self, station):
        buses = self.bus(station, 380), self.bus(station, 220), self.add_level(station, 27)
        name, legs = f"{station}three", {"rated_u0": 400.0, "b1": -self.between(0, 4) * 1e-6, "g1": 4e-7}
        for leg, (bus, mva) in enumerate(zip(buses, (400, 400, 100), strict=True), 1):
            legs |= {f"rated_u{leg}": self.kv[bus] * self.between(1.0, 1.05), f"rated_s{leg}": mva}
            legs |= {f"r{leg}": self.between(0.2, 1), f"x{leg}": self.between(-3 if leg == 2 else 25, 45)}
            legs |= self.bay(bus, leg, is_on=leg != 2 or self.chance(0.8))
        self.network.create_3_windings_transformers(id=name, **legs)
        for side in ("ONE", "TWO", "THREE"):
            if self.chance(0.4):
                self.add_ratio_taps(name, side=side)
        if self.chance(0.3):
            self.add_phase_taps(name, side=self.rng.choice(["ONE", "TWO"]))

    def add_shunt(self, bus):
        name, siemens = f"{bus}_shunt", self.between(-15, 15) / self.kv[bus] ** 2
        shunt = {"id": name, "section_count": int(self.rng.integers(0, 4))} | self.bay(bus)
        if self.chance(0.5):
            model = [{"id": name, "g_per_section": 1e-6, "b_per_section": siemens, "max_section_count": 3}]
            kind = {"linear_model_df": _table(model)}
        else:
            kind = {"non_linear_model_df": _table([{"id": name, "g": 0.0, "b": siemens * k} for k in (1, 2.5, 3)])}
        shunt["model_type"] = "LINEAR" if "linear_model_df" in kind else "NON_LINEAR"
        self.network.create_shunt_compensators(_table([shunt]), **kind)

    def add_slack(self):
        super().add_slack()
        if self.chance(0.7):
            self.network.create_extensions("referencePriorities", id=SLACK, priority=1)

    def add_plants(self, station):
        super().add_plants(station)
        free = [bus for kv in (380, 220) if (bus := self.bus(station, kv)) not in self.regulated]
        if self.chance(0.6):
            self.add_remote_control(station, free[0])
        elif self.chance(0.5):
            reach = self.between(10, 100) / self.kv[free[0]] ** 2
            control = {"regulation_mode": "VOLTAGE", "regulating": True, "target_v": self.target_kv(free[0])}
            name = f"{station}compensator"
            self.network.create_static_var_compensators(
                id=name, b_min=-reach, b_max=reach, **control, **self.bay(free[0])
            )

    def add_remote_control(self, station, bus):
        """Up to three machines, each behind its own transformer."""
        level = {"id": f"{station}G", "substation_id": station, "nominal_v": 21, "topology_kind": self.topology}
        self.network.create_voltage_levels(**level)
        control = {"voltage_regulator_on": True, "target_v": self.target_kv(bus), "target_q": 0}
        count, has_shares = self.rng.integers(1, 4), self.chance(0.5)
        for busbar in range(count):
            terminal, p_mw = f"{station}G{busbar}", self.between(50, 200)
            self.kv[terminal] = 21
            self.add_busbar(terminal)
            self.add_plain_transformer(bus, terminal, 400)
            self.add_generator(f"{terminal}_plant", terminal, p_mw, regulated_element_id=f"{bus}_load", **control)
            super().add_q_limits(f"{terminal}_plant", p_mw)
            if has_shares:
                share = {"generator_id": f"{terminal}_plant", "q_percent": self.between(10, 60)}
                self.network.create_extensions("coordinatedReactiveControl", **share)

    def add_q_limits(self, name, p_mw):
        if self.chance(0.6):
            super().add_q_limits(name, p_mw)
            return
        reach = self.between(20, 150)
        curve = {"p": [0, 2 * p_mw], "min_q": [-reach, -reach / 2], "max_q": [1.2 * reach, reach / 2]}
        self.network.create_curve_reactive_limits(id=[name, name], **curve)

    def write(self, folder):
        if self.is_solved:
            solve(self.network, self.network.get_generators().bus_id[SLACK])
        profiles = "EQ,TP,SSH,SV" if self.is_solved else "EQ,TP,SSH"
        options = {"iidm.export.cgmes.cim-version": self.cim_version, "iidm.export.cgmes.profiles": profiles}
        self.network.save(folder / "model", "CGMES", options)
        documents = {file.name: file.read_text(encoding="utf-8") for file in sorted(folder.glob("model*.xml"))}
        if not self.is_solved:
            self.vary_phase_taps(documents)
        with zipfile.ZipFile(path := folder / "model.zip", "w") as archive:
            for name, text in documents.items():
                archive.writestr(name, text)
        return path

    def vary_phase_taps(self, documents):
        """pypowsybl reads four kinds of phase tap changer, and writes tables alone."""
        for mrid in re.findall(r'<cim:PhaseTapChangerTabular rdf:ID="([^"]*)"', documents["model_EQ.xml"]):
            kind = self.rng.choice(["Tabular", "Linear", "Symmetrical", "Asymmetrical"])
            if kind == "Tabular":
                continue
            owner = "PhaseTapChangerLinear" if kind == "Linear" else "PhaseTapChangerNonLinear"
            step = "stepPhaseShiftIncrement" if kind == "Linear" else "voltageStepIncrement"
            values = {f"{owner}.{step}": self.between(0.3, 0.8)}
            values |= {f"{owner}.xMin": self.between(20, 30), f"{owner}.xMax": self.between(30, 50)}
            if kind == "Asymmetrical":
                values["PhaseTapChangerAsymmetrical.windingConnectionAngle"] = self.rng.choice([30, 60, 90, 120])
            fields = "".join(f"<cim:{name}>{value}</cim:{name}>" for name, value in values.items())
            whole = rf'(?s)<cim:PhaseTapChangerTabular( rdf:\w+="#?{re.escape(mrid)}">.*?)</cim:PhaseTapChangerTabular>'
            for name in ("model_EQ.xml", "model_SSH.xml"):
                found = re.search(whole, documents[name])
                body = re.sub(r"<cim:PhaseTapChangerTabular\.PhaseTapChangerTable [^>]*>", fields, found[1])
                changer = f"<cim:PhaseTapChanger{kind}{body}</cim:PhaseTapChanger{kind}>"
                documents[name] = documents[name].replace(found[0], changer)
