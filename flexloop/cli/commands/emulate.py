"""flexloop emulate"""

import contextlib
import threading
from pathlib import Path
from typing import Annotated

import typer

from flexloop.cli.options import Assignments, ScenarioName, overrides
from flexloop.errors import InputError


def emulate(
    scenario: ScenarioName,
    peer: Annotated[
        str, typer.Argument(metavar="PEER", help="An element such as sgen.12, dso.NAME, controller or grid.")
    ],
    assignments: Assignments = None,
    share: Annotated[float, typer.Option(min=0, max=10, help="A device delivers this share of its setpoint.")] = 1.0,
    delay_s: Annotated[float, typer.Option(min=0, max=3600, help="A device takes this long to answer.")] = 0.0,
    secret_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With curve: the peer's own .key_secret file.")
    ] = None,
) -> None:
    """Play one of a scenario's devices or external agents, for any number of runs, until Ctrl-C."""
    from flexloop.scenarios.loading import load_scenario
    from flexloop.scenarios.peer_checks import connections, exposure_problems, is_loopback
    from flexloop.scenarios.peer_settings import Hardware
    from flexloop.scenarios.peers import emulator_of
    from flexloop.scenarios.study import prepare
    from flexloop.settings import suggestion
    from flexloop.simulators.bridge.emulators import EmulatedDevice, serve
    from flexloop.simulators.bridge.wire import Keys, Wire

    settings = load_scenario(scenario, overrides(assignments))
    known = connections(settings)
    if not (own := known.get(peer)):
        raise InputError(
            f"{scenario} has no peer {peer!r}.{suggestion(peer, known)} It has: {', '.join(known) or 'none'}."
        )
    if own.emulate:
        raise InputError(f"{peer} has emulate = true, so the run plays it itself.")
    if problems := [f"{peer}: {problem}" for problem in exposure_problems(own)]:
        raise InputError(*problems)
    if bool(own.curve) != bool(secret_key):
        raise InputError(f"--secret-key is needed if {peer} has curve, and only then.")
    if not (share >= 0 and delay_s >= 0) or ((share, delay_s) != (1, 0) and not isinstance(own, Hardware)):
        raise InputError("--share and --delay-s take numbers, and are for devices.")
    if isinstance(own, Hardware) and (modbus := own.modbus):
        if not (own.unencrypted or is_loopback(modbus.host)):
            raise InputError(
                f"{peer}: Modbus has no encryption, so listening at {modbus.host} needs unencrypted = true."
            )
        study = prepare(settings)  # which also says if the extra is missing

        from flexloop.scenarios.modbus_devices import emulated
        from flexloop.simulators.modbus import emulator as on_modbus

        with contextlib.suppress(KeyboardInterrupt):
            ready = f"Playing {peer} on {modbus.place}"
            on_modbus.serve(
                emulated(own, study, share), modbus, threading.Event(), lambda _: print(ready, flush=True), delay_s
            )
        return
    keys = Keys.load(secret_key, own.curve.secret_key_file.with_suffix(".key")) if own.curve and secret_key else None
    emulator = (
        EmulatedDevice(share, delay_s, free_running=own.match == "latest")
        if isinstance(own, Hardware)
        else emulator_of(prepare(settings), peer)
    )
    with contextlib.closing(Wire(str(own.subscribe), keys)) as wire, contextlib.suppress(KeyboardInterrupt):
        wire.connect(str(own.publish).replace("//*:", "//127.0.0.1:").replace("//0.0.0.0:", "//127.0.0.1:"))
        print(f"Playing {peer} on {wire.address}", flush=True)
        serve(wire, emulator, threading.Event())
