"""UCTE-DEF files, through pandapower's converter."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from flexloop.errors import InputError
from flexloop.grid.tables import Net
from flexloop.inputs.grids.converted import UNRATED_MVA, admit_own_power
from flexloop.inputs.grids.remarks import remark
from flexloop.inputs.text import read_text

_HOLDS_VOLTAGE, _SLACK = 2, 3
_REAL_FOR_EQUIVALENT = {1: 0, 9: 8}  # a line's status, in service and out of it
_NEXT_TO_NO_US = 1e-9


def read_ucte(path: Path) -> Net:
    """Buses are indexed from 0 in the file's order, and named by their node codes."""
    from pandapower.converter.ucte.ucte_converter import UCTE2pandapower

    blocks = _blocks(path)
    if problems := list(_unknown_nodes(blocks)):
        raise InputError(*(f"{path}: {problem}" for problem in problems[:5]))
    notes = [*_mend_nodes(blocks["N"]), *_mend_branches(blocks)]
    net = UCTE2pandapower(slack_as_gen=False, clip_small_x_values=False).convert(blocks)
    net.bus["name"] = blocks["N"].node.str.strip().to_numpy()
    admit_own_power(net.sgen)
    remark(net, *notes)
    return net


def _blocks(path: Path) -> dict[str, pd.DataFrame]:
    from pandapower.converter.ucte.ucte_parser import UCTEParser

    lines = [line for line in read_text(path).split("\n") if line.strip()]
    if "##N" not in (line.strip() for line in lines):
        raise InputError(f"{path} is no UCTE-DEF file: it has no line ##N, with which the nodes begin.")
    with tempfile.TemporaryDirectory() as folder:
        # The parser counts columns in the platform's encoding, and fails on any text before the first block.
        (plain := Path(folder, "grid.uct")).write_text("\n".join(["##C", *lines, ""]), "ascii", "replace")
        parser = UCTEParser(str(plain))
        parser.parse_file()
    return dict(parser.get_data())


def _unknown_nodes(blocks: dict[str, pd.DataFrame]) -> Iterator[str]:
    nodes = blocks["N"].node
    yield from (f"the node {node!r} occurs twice." for node in nodes[nodes.duplicated()])
    for block in ("L", "T", "R"):
        named = pd.concat([blocks[block].node1, blocks[block].node2])
        yield from (f"##{block} names the node {node!r}, which ##N lacks." for node in named[~named.isin(nodes)])


def _mend_nodes(nodes: pd.DataFrame) -> Iterator[str]:
    """The converter drops a load or a generator of which P or Q is blank."""
    powers = ["p_load", "q_load", "p_gen", "q_gen"]
    nodes[powers] = nodes[powers].fillna(0.0)
    holding = nodes[nodes.node_type == _HOLDS_VOLTAGE]
    if len(holding) and not (nodes.node_type == _SLACK).any():
        nodes.loc[largest := holding.p_gen.idxmin(), "node_type"] = _SLACK  # generation counts as negative
        yield f"The file names no slack, so its largest generator at {nodes.node[largest].strip()} is taken."


def _mend_branches(blocks: dict[str, pd.DataFrame]) -> Iterator[str]:
    """Keeps the converter from making `impedance` elements, which lose ratings and ratios, and misread charging."""
    lines, trafos = blocks["L"], blocks["T"]
    lines["status"] = lines.status.replace(_REAL_FOR_EQUIVALENT)
    # A current limit is optional, and so is a transformer's power.
    mva_per_a = math.sqrt(3) * trafos.voltage1 / 1000
    trafos["s"] = trafos.s.where(trafos.s > 0, (trafos.i * mva_per_a).where(trafos.i > 0, UNRATED_MVA))
    trafos["i"], lines["i"] = trafos.i.where(trafos.i > 0, trafos.s / mva_per_a), lines.i.where(lines.i > 0)
    trafos.loc[(trafos.b == 0) & (trafos.g == 0), "b"] = _NEXT_TO_NO_US
    if (capacitors := lines.x < 0).any():
        lines.loc[capacitors, "b"] = 0.0
        yield f"{capacitors.sum()} lines with a negative reactance are impedance elements, without rating or charging."
    if len(blocks["TT"]):
        yield "The block ##TT is not used: the transformers' impedances do not depend on their taps."
