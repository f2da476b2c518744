"""A small CGMES model to add to, and the same grid in MATPOWER's columns."""

import zipfile

import numpy as np

from tests.support.bus_branch import branch, bus, equations, gen

STATE = {"p", "q", "connected", "inService", "controlEnabled", "enabled", "targetValue", "step", "sections", "open"}
STATE |= {"referencePriority", "targetPpcc", "storedE"}
PROFILES = {"EQ": "EquipmentCore", "SSH": "SteadyStateHypothesis", "TP": "Topology", "SV": "StateVariables"}
LEVELS = {"north": 110, "south": 110, "town": 20}


def case(mw=20.0, mvar=6.0, x=0.1, tap=0.97, shift=0.0, trafo_x=0.3):
    """In per unit of 100 MVA."""
    return {
        "bus": [bus(1, 3), bus(2), bus(3, 1, mw, mvar, kv=20)],
        "gen": [gen(1)],
        "branch": [branch(1, 2, 0.02, x, 0.0121), branch(2, 3, 0.01, trafo_x, tap=tap, shift=shift)],
    }


class Cgmes:
    """An infeed at north, line L to south, and transformer T to the load D in town. "#x" refers to the object x.

    Version 3 has connectivity nodes. Giving an object again changes it.
    """

    def __init__(self, version=2):
        self.version, self.objects = version, {}
        self.add("Substation", "station")
        for node, kv in LEVELS.items():
            self.node(node, kv)
        self.at("ExternalNetworkInjection", "X", "north", p=0, q=0, referencePriority=1)
        self.regulate("X", "X.1", 112.2)
        self.at("ACLineSegment", "L", "north", "south", r=2.42, x=12.1, bch=1e-4, length=30)
        self.transformer("T", ("south", 110, 1.21, 36.3), ("town", 20, 0, 0))
        self.tap("RatioTapChanger", "tap", "T.end1", -2, stepVoltageIncrement=1.5)
        self.at("EnergyConsumer", "D", "town", p=20, q=6)

    def add(self, kind, name, /, **values):
        self.objects.setdefault(name, (kind, {"name": name}))[1].update(values)

    def set(self, name, **values):
        self.objects[name][1].update(values)

    def node(self, name, kv):
        self.add("BaseVoltage", f"{kv}kV", nominalVoltage=kv)
        self.add("VoltageLevel", f"{name}.level", BaseVoltage=f"#{kv}kV", Substation="#station")
        self.add("TopologicalNode", name, BaseVoltage=f"#{kv}kV", ConnectivityNodeContainer=f"#{name}.level")
        if self.version == 3:
            self.add("ConnectivityNode", f"{name}.cn", ConnectivityNodeContainer=f"#{name}.level")

    def at(self, kind, name, *nodes, **values):
        self.add(kind, name, **values)
        for k, node in enumerate(nodes, 1):
            ends = {"TopologicalNode": f"#{node}"} | ({"ConnectivityNode": f"#{node}.cn"} if self.version == 3 else {})
            self.add(
                "Terminal", f"{name}.{k}", ConductingEquipment=f"#{name}", sequenceNumber=k, connected=True, **ends
            )

    def transformer(self, name, *windings):
        self.at("PowerTransformer", name, *(node for node, *_ in windings))
        for k, (_, kv, r, x) in enumerate(windings, 1):
            links = {"PowerTransformer": f"#{name}", "Terminal": f"#{name}.{k}"}
            self.add("PowerTransformerEnd", f"{name}.end{k}", endNumber=k, ratedS=40, ratedU=kv, r=r, x=x, **links)

    def tap(self, kind, name, end, step, **values):
        self.objects.pop(name, None)
        self.add(kind, name, TransformerEnd=f"#{end}", lowStep=-9, highStep=9, neutralStep=0, step=step, **values)

    def regulate(self, name, terminal, kv, kind="RegulatingControl", **more):
        self.set(name, controlEnabled=True, **{kind: f"#{name}.control"})
        values = {"mode": "RegulatingControlModeKind.voltage", "enabled": True, "targetValue": kv} | more
        self.add(kind, f"{name}.control", Terminal=f"#{terminal}", **values)

    def machine(self, name, node, mw, unit="WindGeneratingUnit", q_max=30):
        self.add(unit, f"{name}.unit", minOperatingP=0, maxOperatingP=2 * mw)
        sizes = {"ratedS": 2 * mw, "minQ": -q_max, "maxQ": q_max, "p": -mw, "q": 0}
        self.at("SynchronousMachine", name, node, GeneratingUnit=f"#{name}.unit", **sizes)

    def limit(self, terminal, value, which="patl", kind="CurrentLimit"):
        self.add("OperationalLimitType", which, **{"kind" if self.version == 3 else "limitType": f"LimitKind.{which}"})
        self.add("OperationalLimitSet", f"{terminal}.set", Terminal=f"#{terminal}")
        links = {"OperationalLimitSet": f"#{terminal}.set", "OperationalLimitType": f"#{which}"}
        self.add(kind, f"{terminal}.{which}", **links, **{"normalValue" if self.version == 3 else "value": value})

    def store(self, solved):
        for (node, kv), voltage in zip(LEVELS.items(), equations(solved), strict=True):
            values = {"v": abs(voltage) * kv, "angle": np.angle(voltage, deg=True)}
            self.add("SvVoltage", f"{node}.sv", TopologicalNode=f"#{node}", **values)

    def documents(self):
        cim = "http://iec.ch/TC57/CIM100#" if self.version == 3 else "http://iec.ch/TC57/2013/CIM-schema-cim16#"
        bodies = {profile: [] for profile in PROFILES}
        for name, (kind, values) in self.objects.items():
            home = "SV" if kind.startswith("Sv") else "TP" if kind == "TopologicalNode" else "EQ"
            fields = dict.fromkeys(PROFILES, "")
            for key, value in values.items():
                profile = "SSH" if key in STATE else "TP" if key == "TopologicalNode" else "EQ"
                profile = profile if home == "EQ" and not kind.endswith("Point") else home
                tag, text = f"cim:{kind}.{key}", str(value).lower() if isinstance(value, bool) else str(value)
                link = f"#_{text[1:]}" if text[0] == "#" else cim + text if "Kind." in text else None
                fields[profile] += f'<{tag} rdf:resource="{link}"/>' if link else f"<{tag}>{text}</{tag}>"
            for profile in filter(fields.get, fields):
                identity = f'rdf:ID="_{name}"' if profile == home else f'rdf:about="#_{name}"'
                bodies[profile].append(f"<cim:{kind} {identity}>{fields[profile]}</cim:{kind}>\n")
        head = (
            f'<rdf:RDF xmlns:cim="{cim}" xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#" '
            'xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><md:FullModel rdf:about="urn:uuid:{0}">'
            "<md:Model.profile>http://entsoe.eu/CIM/{0}/3/1</md:Model.profile></md:FullModel>\n"
        )
        return {name: f"{head.format(PROFILES[name])}{''.join(body)}</rdf:RDF>" for name, body in bodies.items()}

    def write(self, folder, documents=None):
        with zipfile.ZipFile(folder / "model.zip", "w") as archive:
            for name, text in (documents or self.documents()).items():
                archive.writestr(f"model/{name}.xml", text)
        return folder / "model.zip"
