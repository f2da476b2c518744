"""flexloop's simulators in a mosaik world of your own, fed by your own simulator and watched by another."""

import mosaik
import mosaik_api_v3
import pandapower as pp
import pandapower.networks

from flexloop.simulators import connect_loop, split


class Wind(mosaik_api_v3.Simulator):
    """Tells what the wind turbine could give: more in each interval."""

    def __init__(self):
        model = {"public": True, "params": [], "attrs": ["available"]}
        super().__init__({"type": "time-based", "models": {"Turbine": model}})

    def create(self, num, model):
        return [{"eid": "turbine", "type": model}]

    def step(self, time, inputs, max_advance):
        self.p_mw = 1.5 + time / 900
        return time + 900

    def get_data(self, outputs):
        return {"turbine": {"available": {"sgen.8.p_mw": self.p_mw}}}


class Printer(mosaik_api_v3.Simulator):
    def __init__(self):
        model = {"public": True, "params": [], "attrs": ["P[MW]", "Q[MVar]", "Vm[pu]"]}
        super().__init__({"type": "time-based", "models": {"Printer": model}})

    def create(self, num, model):
        return [{"eid": "printer", "type": model}]

    def step(self, time, inputs, max_advance):
        print(time, *(f"{name}={next(iter(by.values())):.3f}" for name, by in sorted(inputs["printer"].items())))
        return time + 900


def build_grid():
    """The CIGRE MV grid at the end of a long 110 kV line, where the voltage sags below its limit."""
    net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    net.ext_grid["bus"] = source = pp.create_bus(net, 110)
    pp.create_line(net, source, 0, 70, "149-AL1/24-ST1A 110.0")
    net.bus["min_vm_pu"] = [0.94] + [0.8] * (len(net.bus) - 1)
    net.sgen.loc[8, "sn_mva"] = 8.0
    return net


def main():
    parts = split(build_grid())
    simulators = {
        "Dso": {"python": "flexloop.simulators:DsoSimulator"},
        "Grid": {"python": "flexloop.simulators:GridSimulator"},
        "Controller": {"python": "flexloop.simulators:ControllerSimulator"},
        "Wind": {"python": f"{__name__}:Wind"},
        "Printer": {"python": f"{__name__}:Printer"},
    }
    with mosaik.World(simulators, skip_greetings=True, configure_logging=False) as world:
        with world.group():
            dso_sim, grid_sim, controller_sim = (world.start(n, interval_s=900) for n in ("Dso", "Grid", "Controller"))
        dsos = [dso_sim.Dso(name=name, net=net) for name, net in parts.dsos.items()]
        grid = grid_sim.Grid(net=parts.tso, terminals=parts.terminals)
        controller = controller_sim.Controller(net=parts.tso, terminals=parts.terminals)
        connect_loop(world, dsos, grid, controller)

        world.connect(world.start("Wind").Turbine(), dsos[0], ("available", "overrides"))
        world.connect(dsos[0], world.start("Printer").Printer(), "P[MW]", "Q[MVar]", "Vm[pu]")
        world.run(until=3 * 900, print_progress=False)


if __name__ == "__main__":
    main()
