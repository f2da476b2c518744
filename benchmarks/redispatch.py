"""The controller's own problem, with gens and without regions, as one AC optimal power flow for IPOPT."""

import time

import casadi as ca
import numpy as np

from flexloop.audit.equations import placement
from flexloop.audit.nlp import Program, Solver
from flexloop.grid.controls import GEN_STEP_PU


def _times(matrix, e, f):
    real, imag = _sparse(matrix.real), _sparse(matrix.imag)
    return real @ e - imag @ f, real @ f + imag @ e


def _sparse(matrix):
    matrix = matrix.tocsc()
    matrix.sum_duplicates()
    return ca.DM(ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist()), matrix.data.tolist())


def _formulate(problem):
    program, flow, resources, own = Program(), problem.point.flow, problem.resources, problem.controls
    program.parameter(np.empty(0))
    network, gens, unit = flow.network, own.sensitivities.gen_node, resources.highest_price

    def moved(origin, start, low, high, rise, fall):
        up = program.variable(start - origin, 0.0, np.maximum(high - origin, 0))
        down = program.variable(origin - start, 0.0, np.maximum(origin - low, 0))
        program.objective += (ca.dot(ca.DM(rise), up) + ca.dot(ca.DM(fall), down)) / unit
        return origin + up - down

    powers, prices = (resources.baseline, problem.injection, resources.low, resources.high), resources.prices
    p = moved(*np.real(powers), prices.rise, prices.fall)
    q = moved(*np.imag(powers), prices.q, prices.q)
    setting = moved(own.present, problem.setting, own.low, own.high, *own.price / GEN_STEP_PU)
    free = np.isin(np.arange(network.size), network.slack, invert=True)
    e, f = (program.variable(v, *np.where(free, [[-2], [2]], v)) for v in (flow.voltage.real, flow.voltage.imag))
    (real, imag), at = _times(network.admittance, e, f), _sparse(placement(resources.node, network.size))
    given, pq = problem.background + network.generation, np.flatnonzero(flow.unknown.imag).tolist()
    beyond_q = f * real - e * imag - at @ q - given.imag
    program.require((e * real + f * imag - at @ p - given.real)[np.flatnonzero(free).tolist()] / 100, 0.0, 0.0)
    program.require(beyond_q[pq] / 100, 0.0, 0.0)
    program.require(beyond_q[gens.tolist()] / 100, *own.q_range / 100)
    program.require((e**2 + f**2)[gens.tolist()] - setting**2, 0.0, 0.0)
    floor, ceiling = problem.limits.bounds[:, 0]
    real, imag = _times(network.monitored.matrix.multiply(1 / ceiling[:, None]), e, f)
    program.require(real**2 + imag**2, np.where(floor > 0, (floor / ceiling) ** 2, -np.inf), 1.0)
    return program


def optimum(problem):
    """Its cost per hour, and the seconds for a solve whose derivatives have been worked out."""
    program, solver = _formulate(problem), Solver()
    solver.solve(program, [])
    (_, (start, low, high)), (_, (floor, ceiling)) = program.variables.joined(), program.constraints.joined()
    started = time.perf_counter()
    found = solver._ipopt(x0=start, lbx=low, ubx=high, lbg=floor, ubg=ceiling)
    seconds = time.perf_counter() - started
    assert solver._ipopt.stats()["success"]
    return float(found["f"]) * problem.resources.highest_price, seconds
