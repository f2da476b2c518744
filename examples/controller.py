"""A controller without a grid model: while a branch is overloaded, it curtails every HV sgen by the same share.

python controller.py tcp://127.0.0.1:5611 tcp://127.0.0.1:5612    (the scenario's publish, then its subscribe)
"""

import json
import sys

import zmq

context = zmq.Context()
requests = context.socket(zmq.SUB)
requests.connect(sys.argv[1])
requests.subscribe(b"")
answers = context.socket(zmq.PUB)
answers.bind(sys.argv[2])

while not (request := json.loads(requests.recv()))["end"]:
    measurement = request["messages"][-1]  # the DSOs' regions come before it
    loading = max(measurement["loading_percent"].values(), default=0.0)
    sgens = {name: p_mw for name, (p_mw, _) in measurement["units"].items() if name.startswith("sgen.")}
    setpoints = None
    if loading > 100:
        setpoints = {name: [p_mw * 90 / loading, None] for name, p_mw in sgens.items()}
    elif loading < 70 and measurement["available"]:
        setpoints = {}  # releases them all
    head = {"kind": "plants", "time_ms": request["time_ms"], "sequence": request["sequence"]}
    messages = [] if setpoints is None else [head | {"setpoints": setpoints}]
    answers.send_json({"sequence": request["sequence"], "messages": messages})
