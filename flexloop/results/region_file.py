"""A region, or the equivalent of a grid with several infeeds, as JSON."""

import json
from pathlib import Path

from flexloop.agents.messages import Equivalent
from flexloop.files import replacing
from flexloop.regions.region import Region

FORMAT = 1


def write_region(region: Region, path: Path) -> None:
    data: dict[str, object] = {
        "format": FORMAT,
        "baseline": region.baseline and region.baseline._asdict(),
        "least_bad": region.least_bad and region.least_bad._asdict(),
        "slices": [{"vm_pu": one.vm_pu, "boundary": one.boundary.tolist()} for one in region.slices],
        "halfspaces": {"a": region.halfspaces[0].tolist(), "b": region.halfspaces[1].tolist()},
        "hull": {"a": region.hull[0].tolist(), "b": region.hull[1].tolist()},
    }
    if len(region.costs):
        data |= {"costs": region.costs.tolist(), "least_cost": region.least_cost}
    _write(data, path)


def write_equivalent(equivalent: Equivalent, path: Path) -> None:
    _write({"format": FORMAT, "equivalent": equivalent.model_dump(mode="json")}, path)


def _write(data: dict[str, object], path: Path) -> None:
    with replacing(path) as draft:
        draft.write_text(json.dumps(data, allow_nan=False) + "\n", encoding="utf-8")
