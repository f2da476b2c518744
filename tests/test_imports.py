import ast
from pathlib import Path

import networkx as nx

ROOT = Path(__file__).parents[1]
FOLDERS = {"flexloop": (), "agents": ("flexloop",), "scenarios": ("flexloop",), "simulators": ("flexloop",)}


def modules():
    for folder, above in FOLDERS.items():
        for path in (ROOT / folder).rglob("*.py"):
            yield ".".join([*above, *path.relative_to(ROOT).with_suffix("").parts]).removesuffix(".__init__"), path


def test_there_is_no_import_circle_even_through_late_imports():
    paths, graph = dict(modules()), nx.DiGraph()
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                whole = (f"{node.module}.{one.name}" for one in node.names)
                graph.add_edges_from((name, one if one in paths else node.module) for one in whole)
    assert len(graph) > 100
    assert not [part for part in nx.strongly_connected_components(graph) if len(part) > 1]
