"""N-1 security: the outages of one topology, and the grid's state after each."""

import copy
from collections.abc import Collection
from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
import scipy.sparse as sp
from pydantic import Field, field_validator, model_validator
from scipy.sparse.csgraph import connected_components

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.network import Network
from flexloop.grid.powerflow import Flow, Outage, PowerFlow
from flexloop.grid.tables import Net, numbers, occupied
from flexloop.settings import Settings

UNLIMITED = 1e9  # tolerances


class Security(Settings):
    """N-1: limits that must also hold after any one of the listed branches has tripped."""

    outages: Literal["all"] | Annotated[list[str], Field(min_length=1)]
    """Every line and transformer of the HV grid, or a list such as ["line.53", "trafo.2"]."""
    rating: float = Field(default=1.0, ge=0.1, le=10)
    """The loading allowed after an outage, as a share of the branch's limit."""
    min_vm_pu: float | None = Field(default=None, ge=0.5, le=1.5)
    """The lowest voltage allowed after an outage, at every HV bus. Default: each bus's own limit."""
    max_vm_pu: float | None = Field(default=None, ge=0.5, le=1.5)
    """Likewise the highest."""

    @field_validator("outages", mode="before")
    @classmethod
    def _all_or_names(cls, value: object) -> object:
        if value != "all" and not (isinstance(value, list) and value and all(isinstance(one, str) for one in value)):
            raise ValueError(f'expected "all", or a list such as ["line.53", "trafo.2"], not {str(value)[:60]!r}')
        return value

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_vm_pu and self.max_vm_pu and self.min_vm_pu >= self.max_vm_pu:
            raise ValueError("min_vm_pu must be below max_vm_pu")
        return self


@dataclass(frozen=True)
class Screening:
    """The states after the outages. Arrays have a row for each, and a column for each monitored quantity."""

    flows: list[Flow | None]
    magnitude: Floats
    excess: Floats  # in tolerances; far below 0 in the row of an outage that leaves no power flow solution

    @property
    def collapsed(self) -> Bools:
        return np.array([flow is None for flow in self.flows], np.bool_)

    @property
    def insecure(self) -> Bools:
        return np.asarray(self.collapsed | (self.excess > 1).any(axis=1))


class Outages:
    """Those of the listed branches that are in service. Of parallel systems, one is lost.

    An outage that would cut off load, generation or one of the DSOs' `terminals` is `left_out`.
    """

    def __init__(self, net: Net, network: Network, terminals: Collection[int], security: Security) -> None:
        listed = set(network.branches if security.outages == "all" else security.outages)
        needed = network.bus_node[occupied(net) | np.isin(network.buses, list(terminals))]
        systems = [*numbers(net.line, "parallel", 1.0), *numbers(net.trafo, "parallel", 1.0), *[1.0] * len(net.trafo3w)]
        self.each: list[Outage] = []
        self.left_out: list[str] = []
        for branch, name in enumerate(network.branches):
            if name not in listed or not len(links := np.flatnonzero(network.links.branch == branch)):
                continue
            if systems[branch] > 1:
                self.each.append(Outage(name, links, 1 / systems[branch], links[:0], links[:0]))
            elif np.isin(cut_off := _cut_off(network, links), needed).any():
                self.left_out.append(name)
            else:
                self.each.append(_whole(network, name, links, cut_off))
        self._security = security
        self.floor, self.ceiling = _limits(network, security)

    def on(self, network: Network) -> "Outages":
        """For the same network with other circuits attached."""
        twin = copy.copy(self)
        twin.floor, twin.ceiling = _limits(network, self._security)
        return twin

    def screen(
        self,
        power_flow: PowerFlow,
        before: Flow,
        bias: Floats | float = 0.0,
        dependent: Complexes | None = None,
        only: Ints | None = None,
    ) -> Screening:
        """Solves the outages in AC, at the injections of the state `before`. `bias` is added to the magnitudes."""
        chosen = self.each if only is None else [self.each[k] for k in only]
        flows = power_flow.after_each(chosen, before, dependent)
        voltages = np.array([(flow or before).voltage for flow in flows]).reshape(len(flows), len(before.voltage))
        magnitude = np.abs(power_flow.network.monitored.at(voltages)) + bias
        excess = np.maximum(magnitude - self.ceiling, self.floor - magnitude)
        for k, (outage, flow) in enumerate(zip(chosen, flows, strict=True)):
            gone = outage.idle if flow else slice(None)
            magnitude[k, gone], excess[k, gone] = 0, -UNLIMITED
        return Screening(flows, magnitude, excess)


def _whole(network: Network, name: str, own: Ints, cut_off: Ints) -> Outage:
    """What it cuts off is dead, so no limit holds there."""
    links, nodes = network.links, network.monitored.nodes
    lost = np.union1d(own, np.flatnonzero(np.isin(links.start, cut_off)))
    idle = np.append(np.isin(nodes, cut_off), np.isin(network.end_branch, links.branch[lost]))
    return Outage(name, lost, 1.0, cut_off, np.flatnonzero(idle))


def _cut_off(network: Network, lost: Ints) -> Ints:
    """The nodes that no slack reaches without these links."""
    start, end = np.delete(network.links.start, lost), np.delete(network.links.end, lost)
    graph = sp.csr_array((np.ones(len(start)), (start, end)), shape=(network.size, network.size))
    island = connected_components(graph, directed=False)[1]
    return np.flatnonzero(~np.isin(island, island[network.slack]))


def _limits(network: Network, security: Security) -> tuple[Floats, Floats]:
    """A DSO's grid has limits on its loadings alone, and never lower ones than before the outage."""
    monitored, voltages = network.monitored, slice(len(network.monitored.nodes))
    floor, ceiling = np.full(len(monitored.floor), -UNLIMITED), security.rating * monitored.ceiling
    for after, own, given in (
        (floor, monitored.floor, security.min_vm_pu),
        (ceiling, monitored.ceiling, security.max_vm_pu),
    ):
        after[voltages] = given / VOLTAGE_TOLERANCE_PU if given else own[voltages]
    by_dsos = np.where(monitored.is_voltage, UNLIMITED, max(security.rating, 1) * monitored.ceiling)
    ceiling[monitored.own :] = by_dsos[monitored.own :]
    return floor, ceiling
