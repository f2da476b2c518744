"""What grid codes ask of a generating unit, in shares of its rating."""

from typing import NamedTuple

FULL_Q_FROM = 0.2  # below this share of P, Q narrows to none


class Shape(NamedTuple):
    least_q: float
    most_q: float
    q_per_p: float


def trapezoid(q_per_rated: float) -> Shape:
    return Shape(-q_per_rated, q_per_rated, q_per_rated / FULL_Q_FROM)


SHAPES = {
    "VDE-AR-N 4105": Shape(-0.436, 0.436, 0.484),  # cos φ = 0.9
    "VDE-AR-N 4110": trapezoid(0.33),
    "VDE-AR-N 4120": trapezoid(0.329)._replace(most_q=0.411),  # variant 2
    "IEEE 1547": trapezoid(0.44),  # category B
}
CURVES = {
    "q_of_u": {
        "VDE-AR-N 4105": [(0.93, 0.436), (0.97, 0.0), (1.03, 0.0), (1.07, -0.436)],
        "VDE-AR-N 4110": [(0.96, 0.33), (1.04, -0.33)],
        "IEEE 1547": [(0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)],
    },
    "p_of_u": {"IEEE 1547": [(1.06, 1.0), (1.10, 0.2)]},
    "cos_phi_of_p": {"VDE-AR-N 4105": [(0.5, 1.0), (1.0, 0.9)]},
}
