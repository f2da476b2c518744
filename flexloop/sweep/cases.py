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
from flexloop.scenarios.controller_file import ControllerFile
from flexloop.scenarios.idle_keys import Idle, idle_keys, refuse_idle
from flexloop.scenarios.inputs import input_keys, load_inputs
from flexloop.scenarios.peer_checks import exclusive_problems
from flexloop.scenarios.runner import require_room_for_controller
from flexloop.scenarios.study import Study, study_of
from flexloop.sweep.chunks import Chunk, Chunking, reseeded
from flexloop.sweep.combinations import Combination, as_text
from flexloop.sweep.job import Job, pack

_REPORTED_RUNS = 50
_IN_TURN = "To hand on the stored energy, the chunks of a run go one after the other, and need no lead-in."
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
    inputs: bytes = field(repr=False)  # packed
    chunks: list[Chunk]  # none if it runs in one piece
    notes: tuple[str, ...]  # what was assumed

    def job(self, chunk: Chunk | None, threads: int, checkpoint: dict[str, Any] | None = None) -> Job:
        scenario = reseeded(self.scenario, chunk) if chunk else self.scenario
        dsos = scenario.dsos.model_copy(update={"threads": scenario.dsos.threads or threads})
        record = scenario.record.model_copy(update={"report": False})
        packed = pack((scenario.model_copy(update={"dsos": dsos, "record": record}), self.notes))
        steps, lead_in = chunk[:2] if chunk else (None, 0)
        user, state = (pack(one) if one else None for one in (self.controller, checkpoint))
        return Job(self.name, self.inputs, packed, steps, lead_in, user, state)

    def wants_report(self, runs: int) -> bool:
        """In a sweep of many `runs` only on request, since a report takes 5 MB."""
        record = self.scenario.record
        return record.report and (runs <= _REPORTED_RUNS or "report" in record.model_fields_set)


def plan(
    combinations: Sequence[Combination], chunking: Chunking | None, controller: ControllerFile | None = None
) -> list[SweepCase]:
    """Loads each different set of inputs once. Raises InputError with the problems of all combinations.

    `controller` is for the combinations that have none of their own.
    """
    combinations = [replace(one, controller=one.controller or controller) for one in combinations]
    problems = dict.fromkeys(problem for one in combinations for problem in exclusive_problems(one.scenario))
    for user in dict.fromkeys(one.controller for one in combinations if one.controller):
        user.create()
    for one in (one for one in combinations if one.controller):
        require_room_for_controller(one.scenario)
    groups = defaultdict(list)
    for k, combination in enumerate(combinations):
        groups[input_keys(combination.scenario).model_dump_json()].append(k)
    cases: dict[int, SweepCase] = {}
    idle: list[Idle] = []
    for members in groups.values():
        try:
            inputs = load_inputs(combinations[members[0]].scenario)
            studies = [study_of(combinations[k].scenario, inputs) for k in members]
            cases |= zip(members, _cases([combinations[k] for k in members], studies, chunking), strict=True)
        except InputError as error:
            problems |= dict.fromkeys(error.problems)
            continue
        for k, study in zip(members, studies, strict=True):
            idle.append(idle_keys(study.scenario, inputs, has_own_controller=bool(combinations[k].controller)))
    if problems:
        raise InputError(*problems)
    refuse_idle(*idle)
    return [cases[k] for k in range(len(combinations))]


def _cases(combinations: list[Combination], studies: list[Study], chunking: Chunking | None) -> Iterator[SweepCase]:
    """The studies share their grid and their profiles."""
    packed, inputs = pack(studies[0].inputs), studies[0].inputs.digest({})
    for one, study in zip(combinations, studies, strict=True):
        chunks = chunking.cut(study) if chunking else []
        label = ",".join(f"{key}={as_text(value)}" for key, value in sorted(one.values.items())) or "run"
        settings = study.scenario.model_dump(mode="json", exclude=_NOT_IN_FINGERPRINT)
        decisive = json.dumps(
            [version("flexloop"), label, inputs, settings, chunks, one.controller and one.controller.digest],
            sort_keys=True,
            default=str,
        )
        slug = re.sub(r"[^A-Za-z0-9=,.+-]+", "_", label)[:80]
        name = f"{slug}_{hashlib.sha256(decisive.encode()).hexdigest()[:12]}"
        notes = study.inputs.notes + (_IN_TURN,) * any(chunk.continues for chunk in chunks)
        yield SweepCase(one.values, study.scenario, name, packed, chunks, notes, controller=one.controller)
