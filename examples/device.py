"""An inverter that follows its setpoints, and delivers 98 % of the active power asked for.

python device.py tcp://127.0.0.1:5601 tcp://127.0.0.1:5602    (the scenario's publish, then its subscribe)
"""

import json
import sys

import zmq

context = zmq.Context()
setpoints = context.socket(zmq.SUB)
setpoints.connect(sys.argv[1])
setpoints.subscribe(b"")
measurements = context.socket(zmq.PUB)
measurements.bind(sys.argv[2])


def operate(vm_pu: float, p_set_mw: float, q_set_mvar: float) -> list[float]:
    """Drive the real equipment here, and return what its meter shows: [p_mw, q_mvar]."""
    return [0.98 * p_set_mw, q_set_mvar]


valid_ms = None
while True:
    if not setpoints.poll(valid_ms):  # the run was killed, or the cable is cut
        print("lapsed", *operate(1.0, 0.0, 0.0), flush=True)
    sample = json.loads(setpoints.recv())[-1]
    valid_ms = round(1000 * sample["valid_s"]) if "valid_s" in sample else None
    print(sample["sequence"], *sample["data"], flush=True)
    measurements.send_json([{"sequence": sample["sequence"], "data": operate(*sample["data"])}])
