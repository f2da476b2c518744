"""What flexloop uses of SunSpec's information models: the points that measure, that rate and that set P and Q.

Generation and its overexcited Q are positive. Among meters and controls, the first that is implemented counts.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Base = Literal["W", "var"]


@dataclass(frozen=True)
class Meter:
    model: int
    var: str = "VAr"
    states: tuple[str, ...] = ("St",)


METERS = Meter(701, "Var", ("St", "InvSt", "ConnSt")), *map(Meter, (103, 102, 101, 113, 112, 111))
AT_REST = {"OFF", "SLEEPING", "STARTING", "FAULT", "STANDBY", "DISCONNECTED"}  # states without power

# The points of each rating by model, settings before the nameplate.
Points = tuple[tuple[int, str], ...]
MAX_W: Points = (702, "WMax"), (702, "WMaxRtg"), (121, "WMax"), (120, "WRtg")
MAX_VA: Points = (702, "VAMax"), (702, "VAMaxRtg"), (121, "VAMax"), (120, "VARtg")
MAX_DISCHARGE: Points = (702, "WDisChaRteMax"), (702, "WDisChaRteMaxRtg"), (120, "MaxDisChaRte")
MAX_CHARGE: Points = (702, "WChaRteMax"), (702, "WChaRteMaxRtg"), (120, "MaxChaRte")
MAX_INJECTED: Points = (702, "VarMaxInj"), (702, "VarMaxInjRtg"), (121, "VArMaxQ1"), (120, "VArRtgQ1")
MAX_ABSORBED: Points = (702, "VarMaxAbs"), (702, "VarMaxAbsRtg"), (121, "VArMaxQ4"), (120, "VArRtgQ4")
RATING_MODELS = 702, 121, 120


@dataclass(frozen=True)
class Control:
    """A way to set P or Q, by the names of its points."""

    model: int
    point: str
    percent_of: Base | None
    enable: str
    timer: str  # of the reversion, in seconds
    needs: Mapping[str, int] = field(hash=False)  # what other points must hold, whatever another client left there

    @property
    def is_limit(self) -> bool:
        return self.point == "WMaxLimPct"


def _of_704(point: str, percent_of: Base | None, family: str, **needs: int) -> Control:
    """It is not to stay enabled when its timer has run out."""
    return Control(704, point, percent_of, f"{family}Ena", f"{family}RvrtTms", {f"{family}EnaRvrt": 0} | needs)


def _q_of_704(point: str, percent_of: Base | None, mode: int) -> Control:
    """A fixed power factor would override it."""
    return _of_704(point, percent_of, "VarSet", VarSetMod=mode, PFWInjEna=0, PFWAbsEna=0)


def _q_of_123(point: str, percent_of: Base, mode: int) -> Control:
    needs = {"VArPct_Mod": mode, "VArPct_WinTms": 0, "VArPct_RmpTms": 0, "OutPFSet_Ena": 0}
    return Control(123, point, percent_of, "VArPct_Ena", "VArPct_RvrtTms", needs)


P_LIMITS = (
    _of_704("WMaxLimPct", "W", "WMaxLimPct"),
    Control(
        123, "WMaxLimPct", "W", "WMaxLim_Ena", "WMaxLimPct_RvrtTms", {"WMaxLimPct_WinTms": 0, "WMaxLimPct_RmpTms": 0}
    ),
)
P_SETPOINTS = _of_704("WSet", None, "WSet", WSetMod=1), _of_704("WSetPct", "W", "WSet", WSetMod=0)
Q_SETPOINTS = (
    _q_of_704("VarSet", None, 4),
    _q_of_704("VarSetPct", "var", 1),
    _q_of_704("VarSetPct", "W", 0),
    _q_of_123("VArWMaxPct", "W", 1),
    _q_of_123("VArMaxPct", "var", 2),
)
CONTROLS = *P_LIMITS, *P_SETPOINTS, *Q_SETPOINTS
MODELS = {1, *RATING_MODELS, *(one.model for one in METERS), *(one.model for one in CONTROLS)}
