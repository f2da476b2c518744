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


while True:
    sample = json.loads(setpoints.recv())[-1]
    print(sample["sequence"], *sample["data"], flush=True)
    measurements.send_json([{"sequence": sample["sequence"], "data": operate(*sample["data"])}])
