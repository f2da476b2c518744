"""Two SunSpec inverters, and a link to a Modbus device without a run around it."""

import asyncio
import contextlib
import time

from flexloop.simulators.bridge.peer import Patience
from flexloop.simulators.elements.devices import Device, Rating
from flexloop.simulators.elements.safety import make_safe
from flexloop.simulators.modbus.client import Connection
from flexloop.simulators.modbus.link import ModbusLink
from flexloop.simulators.modbus.settings import Modbus
from tests.support.modbus_servers import Inverter


def eventually(holds, seconds=20):
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextlib.contextmanager
def linked(port, timeout_s=20, generates=True, end_timeout_s=20, safe=0j, **modbus):
    """Gives a function from a setpoint to the power, in kW and kvar. That is None if the power is not known."""
    connection = Connection("127.0.0.1", port)
    link = ModbusLink("sgen.0", connection, Modbus(port=port, **modbus), Patience(timeout_s, 20), generates=generates)
    device = Device(link, Rating(-10 - 10j, 10 + 10j, credible_mva=100), safe / 1000, end_timeout_s)

    def ask(setpoint):
        device.ask(1.0, setpoint / 1000)
        asyncio.run(device.collect())
        return None if device.silent else 1000 * device.measured

    with contextlib.closing(connection), contextlib.closing(link):
        try:
            asyncio.run(link.arrival())
            yield ask
        finally:
            make_safe({"sgen.0": device})


def old_inverter(first=40000, meter=103, **changed):
    """10 kW with the 100 series. Its scale factors change with the value, and it takes Q in per cent of 6 kvar."""

    def respond(models):
        own, controls = models[meter], models[123]
        p_w = 100 * (controls.WMaxLimPct.cvalue if controls.WMaxLim_Ena.value else 100)
        q_var = 60 * controls.VArMaxPct.cvalue * (controls.VArPct_Ena.value == 1 and controls.VArPct_Mod.value == 2)
        if meter == 113:
            own.W.value, own.VAr.value = float(p_w), float(q_var)
        else:
            own.W_SF.value, own.VAr_SF.value = -1 if p_w < 3000 else 0, 0
            own.W.value, own.VAr.value = round(p_w * 10**-own.W_SF.value), round(q_var)

    controls = {"WMaxLimPct": 0, "WMaxLimPct_SF": -2, "WMaxLim_Ena": 0, "WMaxLimPct_RvrtTms": 0, "VArPct_RvrtTms": 0}
    controls |= {"VArMaxPct": 0, "VArPct_SF": -1, "VArPct_Mod": 0, "VArPct_Ena": 0}
    nameplate = {"WRtg": 100, "WRtg_SF": 2, "VArRtgQ1": 600, "VArRtg_SF": 1}
    points = {1: {"Mn": "Acme", "Md": "Old"}, meter: {}, 120: nameplate, 121: {}, 123: controls | changed}
    return Inverter(points, respond, first)


def new_inverter(**changed):
    """10 kW with the 700 series. Its setting of 8 kW goes before its rating."""

    def respond(models):
        own, controls = models[701], models[704]
        p_w = controls.WSet.cvalue if controls.WSetEna.value and controls.WSetMod.value == 1 else 8000
        own.W.value = round(min(p_w, 80 * controls.WMaxLimPct.cvalue if controls.WMaxLimPctEna.value else p_w))
        own.Var.value = round(
            10 * controls.VarSet.cvalue * (controls.VarSetEna.value and controls.VarSetMod.value == 4)
        )

    names = "WMaxLimPct", "WSet", "VarSet"
    controls = {name + part: int(part == "EnaRvrt") for name in names for part in ("", "Ena", "EnaRvrt", "RvrtTms")}
    controls |= {"WMaxLimPct_SF": -1, "WSet_SF": 1, "VarSet_SF": 0, "WSetMod": 0, "VarSetMod": 0}
    capacity = {"WMaxRtg": 1000, "WMax": 800, "W_SF": 1}
    points = {1: {"Mn": "Acme", "Md": "New"}, 701: {"W_SF": 0, "Var_SF": -1}, 702: capacity, 704: controls | changed}
    return Inverter(points, respond)
