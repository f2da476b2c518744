"""The one verdict on a run, and what was done and spent for it. Every page and table takes both from here."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from flexloop.results.wording import amount, count, duration, energy, number

Summary = Mapping[str, Any]

_BREACHES = {
    "violation_s": "HV limits were broken",
    "mv_violation_s": "MV limits were broken",
    "insecure_s": "the grid was not N-1 secure",
}


class Verdict(NamedTuple):
    word: str
    tone: Literal["good", "warn", "bad"]
    headline: str
    remarks: list[str]


class Figure(NamedTuple):
    """An entry of the summary."""

    key: str
    title: str
    unit: str

    @property
    def heading(self) -> str:
        return f"{self.title} ({self.unit})" if self.unit else self.title

    def text(self, summary: Summary, case: str = "") -> str:
        if (value := summary[self.key + case]) is None:
            return "unknown"
        if self.unit == "s":
            return duration(value)
        return energy(value) if self.unit == "MWh" and abs(value) < 0.1 else number(value, 2, self.unit)


TIMES = (
    Figure("violation_s", "Time in violation", "s"),
    Figure("mv_violation_s", "Time in MV violation", "s"),
    Figure("tolerated_s", "Time in a tolerated overload", "s"),
    Figure("insecure_s", "Time insecure", "s"),
    Figure("unsupplied_s", "Time without supply", "s"),
    Figure("unmeasured_s", "Time not measured", "s"),
)
SPENT = (
    Figure("curtailed_mwh", "Curtailed energy", "MWh"),
    Figure("shed_mwh", "Load shed", "MWh"),
    Figure("raised_mwh", "Sgens and loads raised", "MWh"),
    Figure("redispatch_mwh", "Gens redispatched", "MWh"),
    Figure("storage_mwh", "Storage use", "MWh"),
    Figure("reactive_mvarh", "Reactive energy", "Mvarh"),
    Figure("losses_mwh", "Losses", "MWh"),
    Figure("unserved_mwh", "Load not served", "MWh"),
    Figure("cost", "Cost", ""),
)
_ALWAYS = ("violation_s", "curtailed_mwh", "losses_mwh", "cost")
_DONE = {
    "curtailed_mwh": "{} were curtailed",
    "shed_mwh": "{} of load were shed",
    "raised_mwh": "sgens and loads were raised by {}",
    "redispatch_mwh": "gens were redispatched by {}",
    "storage_mwh": "storages were moved by {}",
}
_NOTHING = 1e-6


def judges_security(summary: Summary) -> bool:
    return summary.get("outages_tried") is not None


def has_mv_violations(summary: Summary) -> bool:
    return bool(summary["steps_mv_violated"] or summary["steps_mv_violated_uncontrolled"])


def worth_showing(figures: tuple[Figure, ...], *summaries: Summary) -> list[Figure]:
    """All but those that are known to be 0 in each of the runs, or that the scenario does not ask for."""

    def matters(key: str, summary: Summary) -> bool:
        if key == "insecure_s":
            return judges_security(summary)
        if key in ("unmeasured_s", "tolerated_s"):
            return bool(summary.get(key))
        return key in _ALWAYS or summary.get(key) is None or abs(summary[key]) >= _NOTHING

    return [one for one in figures if any(matters(one.key, summary) for summary in summaries)]


def judge(summary: Summary) -> Verdict:
    """The gravest finding is the headline. "Within its limits" and "secure" need every state that lasted."""
    so_far, total = "" if summary["complete"] else " so far", count(summary["steps"], "interval")
    breaches = [f"{what} for {duration(summary[key])}" for key, what in _BREACHES.items() if summary[key]]
    remarks = [*_timed(summary, breaches), *_scope(summary)]
    if summary["unserved_mwh"]:
        broken = ", and limits were broken" * bool(summary["steps_violated"] or summary["steps_mv_violated"])
        lost = f"{energy(summary['unserved_mwh'])} of load had no supply{so_far}{broken}"
        return Verdict("unsupplied", "bad", lost, remarks)
    for key, word, what in zip(
        ("steps_violated", "steps_mv_violated", "steps_insecure"),
        ("violated", "violated", "insecure"),
        _BREACHES.values(),
        strict=True,
    ):
        if summary[key]:
            return Verdict(word, "bad", _capital(f"{what} at the end of {summary[key]:,} of {total}{so_far}"), remarks)
    if not summary["steps"]:
        return Verdict("unknown", "warn", "No interval has finished", [])
    if unknown := summary["steps_unknown"]:
        return Verdict("unknown", "warn", f"The grid's state was not recorded in {unknown:,} of {total}", remarks)
    if summary["unmeasured_s"]:
        return Verdict(
            "unknown", "warn", f"The grid's state was not known for {duration(summary['unmeasured_s'])}", remarks
        )
    if breaches:
        word = "violated for a time" if summary["violation_s"] or summary["mv_violation_s"] else "insecure for a time"
        headline = _capital(_listed(breaches)) + so_far
        if summary["violation_s"] and len(breaches) == 1:
            headline = f"Every violation{so_far} was cleared, after {duration(summary['violation_s'])} in all"
        return Verdict(word, "warn", headline, [*_timed(summary, []), *_scope(summary)])
    if summary["unsupplied_s"]:
        cut_off = f"Part of the grid had no supply for {duration(summary['unsupplied_s'])}{so_far}"
        return Verdict("unsupplied", "warn", cut_off, _scope(summary))
    grid, scope = ("HV grid", ", HV only") if summary["mv_violation_s"] is None else ("grid", "")
    kept = f"The {grid} {'was kept' if summary['max_iterations'] else 'stayed'} within its limits"
    if not judges_security(summary):
        return Verdict(f"within limits{scope}", "good", kept + so_far, remarks)
    if summary["outages_tried"] and summary["insecure_s"] is not None:
        return Verdict(f"secure{scope}", "good", f"{kept} and N-1 secure{so_far}", remarks)
    return Verdict("unknown", "warn", f"{kept}{so_far}, but its N-1 security is not known", remarks)


def _timed(summary: Summary, breaches: list[str]) -> list[str]:
    cut_off = [f"part of the grid had no supply for {duration(summary['unsupplied_s'])}"] * bool(
        summary["unsupplied_s"]
    )
    return [f"{_capital(_listed(parts))}."] if (parts := breaches + cut_off) else []


def _scope(summary: Summary) -> list[str]:
    """What the verdict covers."""
    sentences = ["How long MV limits were broken is not known."] * (summary["mv_violation_s"] is None)
    if summary["unmeasured_s"]:
        sentences.append(f"A device or an outside program gave no reading for {duration(summary['unmeasured_s'])}.")
    if failed := summary["steps_schedule_failed"]:
        sentences.append(f"The schedule on forecasts broke a limit in {count(failed, 'interval')}.")
    if not judges_security(summary):
        return sentences
    if summary.get("tolerated_s"):
        sentences.append(f"Overloads within their temporary limits lasted for {duration(summary['tolerated_s'])}.")
    tried, left_out = summary["outages_tried"], summary["outages_left_out"]
    sentences.append(
        f"Outages tried: {tried:,}." if tried else "For some or all of the time, no outage could be tried."
    )
    if left_out is None:
        return [*sentences, "They were tried only at the end of each interval."]
    return [*sentences, f"Left out, as they would cut off load or generation: {left_out:,}."]


def effort(summary: Summary) -> str:
    """What was done, and its cost."""
    done = [text.format(energy(summary[key])) for key, text in _DONE.items() if (summary[key] or 0) >= _NOTHING]
    return _capital(_listed([*(done or ["nothing was curtailed"]), f"the dispatch cost {amount(summary['cost'])}."]))


def _listed(parts: list[str]) -> str:
    return ", and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
