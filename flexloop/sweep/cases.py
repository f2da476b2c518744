"""Combinations with their inputs loaded and checked, each under a name that changes when its result would."""

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from typing import Any

from flexloop.errors import InputError
from flexloop.grid.storages import Storages
from flexloop.grid.units import Units
from flexloop.scenarios.controller_file import ControllerFile
from flexloop.scenarios.runner import require_room_for_controller
from flexloop.scenarios.schema import Scenario
from flexloop.scenarios.study import Study, prepare
from flexloop.sweep.chunks import Chunk, Chunking, reseeded
from flexloop.sweep.combinations import Combination, as_text
from flexloop.sweep.job import Job, pack

# No number under these keys bears on the inputs.
_TUNING = re.compile(r"(controller|prices|response|links|record|errors)\.|forecast\.(?!profiles)")
# The files count by what is in them. The rest changes neither a result nor what is kept of it.
_NOT_IN_FINGERPRINT: Any = {
    "grid": {"file"},
    "profiles": {"file"},
    "errors": {"model_file"},
    "forecast": {"profiles": {"file"}},
    "dsos": {"threads"},
    "placement": True,
    "record": {"flush_s", "report"},
}


@dataclass(frozen=True)
class SweepCase(Combination):
    name: str
    study: bytes = field(repr=False)  # packed
    chunks: list[Chunk]  # none if it runs in one piece
    notes: tuple[str, ...]  # what was assumed about the inputs

    def job(self, chunk: Chunk | None, threads: int) -> Job:
        scenario = reseeded(self.scenario, chunk) if chunk else self.scenario
        dsos = scenario.dsos.model_copy(update={"threads": scenario.dsos.threads or threads})
        record = scenario.record.model_copy(update={"report": False})
        packed = pack(scenario.model_copy(update={"dsos": dsos, "record": record}))
        steps, lead_in = chunk or (None, 0)
        return Job(self.name, self.study, packed, steps, lead_in, pack(self.controller) if self.controller else None)

    @property
    def wants_report(self) -> bool:
        """Only on request, since a report takes 5 MB."""
        return "report" in self.scenario.record.model_fields_set and self.scenario.record.report


def plan(
    combinations: Sequence[Combination], chunking: Chunking | None, controller: ControllerFile | None = None
) -> list[SweepCase]:
    """Loads each different set of inputs once. Raises InputError with the problems of all combinations.

    `controller` is for the combinations that have none of their own.
    """
    combinations = [replace(one, controller=one.controller or controller) for one in combinations]
    problems = dict.fromkeys(problem for one in combinations for problem in _exclusive(one.scenario))
    for user in dict.fromkeys(one.controller for one in combinations if one.controller):
        user.create()
    for one in (one for one in combinations if one.controller):
        require_room_for_controller(one.scenario)
    groups = defaultdict(list)
    for k, combination in enumerate(combinations):
        groups[_inputs_key(combination.scenario)].append(k)
    cases: dict[int, SweepCase] = {}
    for members in groups.values():
        try:
            study = prepare(combinations[members[0]].scenario)
        except InputError as error:
            problems |= dict.fromkeys(error.problems)
            continue
        cases |= zip(members, _cases([combinations[k] for k in members], study, chunking), strict=True)
    if problems:
        raise InputError(*problems)
    return [cases[k] for k in range(len(combinations))]


def _cases(combinations: list[Combination], study: Study, chunking: Chunking | None) -> Iterator[SweepCase]:
    packed, inputs = pack(study), replace(study, scenario=Scenario(grid=study.scenario.grid)).digest()
    has_storages = len(Storages.of(study.inputs.net, Units.of(study.inputs.net)).unit) > 0
    restarts = (
        "Each chunk starts the storages at their soc_percent, so their energy jumps at the seams.",
    ) * has_storages
    for one in combinations:
        scenario = one.scenario.model_copy(update={"time": study.scenario.time})
        chunks = chunking.cut(study.inputs.steps, scenario.time.interval_s) if chunking else []
        label = ",".join(f"{key}={as_text(value)}" for key, value in sorted(one.values.items())) or "run"
        settings = scenario.model_dump(mode="json", exclude=_NOT_IN_FINGERPRINT)
        decisive = json.dumps(
            [version("flexloop"), label, inputs, settings, chunks, one.controller and one.controller.digest],
            sort_keys=True,
            default=str,
        )
        slug = re.sub(r"[^A-Za-z0-9=,.+-]+", "_", label)[:80]
        name = f"{slug}_{hashlib.sha256(decisive.encode()).hexdigest()[:12]}"
        notes = study.inputs.notes + (restarts if chunks else ())
        yield SweepCase(one.values, scenario, name, packed, chunks, notes, controller=one.controller)


def _inputs_key(scenario: Scenario) -> str:
    """Equal for scenarios that load the same inputs and name the same things in them."""
    leaves = _leaves(scenario.model_dump(mode="json"))
    return repr([(key, None if _TUNING.match(key) and _is_number(v) else v) for key, v in leaves])


def _is_number(value: object) -> bool:
    return isinstance(value, int | float)


def _exclusive(scenario: Scenario) -> Iterator[str]:
    """Hardware and outside programs are named by an endpoint, and can serve one run at a time."""
    for key, value in _leaves(scenario.model_dump(mode="json")):
        if isinstance(value, str) and re.match(r"\w+://", value):
            yield (
                f"{key}: runs side by side cannot share {value}. "
                "Use `flexloop run`, or emulate = true without addresses, which gives each run a peer of its own."
            )


def _leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _leaves(inner, f"{key}.{name}" if key else name)
    elif isinstance(value, list):
        for k, inner in enumerate(value):
            yield from _leaves(inner, f"{key}[{k}]")
    else:
        yield key, value
