"""The report's answer: was the grid kept within limits, at what cost, and where not."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flexloop.grid.tables import flags, numbers
from flexloop.results.folder import Run, manifest_of
from flexloop.results.report.timeline import Timeline, stretches
from flexloop.results.report.wording import NONE, amount, count, duration, energy, number

_MAX_EPISODES = 200


@dataclass(frozen=True)
class Verdict:
    tone: str  # a class of page.css
    headline: str
    sentences: list[str]


def verdict(run: Run, unseen_dsos: int) -> Verdict:
    """A DSO is unseen if it recorded nothing of its own grid, as one simulated by an outside program."""
    sentences = [*_comparison(run), *_caveats(run)]
    if unseen_dsos:
        sentences.append(f"The MV limits and curtailment of {count(unseen_dsos, 'DSO')} were not recorded.")
    return Verdict(*_headline(run, "HV grid" if unseen_dsos else "grid"), sentences)


def is_controlled(run: Run) -> bool:
    given = manifest_of(run).get("controller") or run.scenario.get("external", {}).get("controller")
    return bool(given or run.scenario["controller"]["method"] != "none")


def _headline(run: Run, grid: str) -> tuple[str, str]:
    summary, total = run.summary, count(len(run.steps), "interval")
    so_far = "" if summary["complete"] else " so far"
    if summary["unserved_mwh"]:
        broken = ", and limits were broken" * bool(summary["steps_violated"] or summary["steps_mv_violated"])
        return "bad", f"{energy(summary['unserved_mwh'])} of load had no supply{so_far}{broken}"
    if summary["steps_violated"]:
        return "bad", f"HV limits were broken in {summary['steps_violated']:,} of {total}{so_far}"
    if summary["steps_mv_violated"]:
        return "bad", f"MV limits were broken in {summary['steps_mv_violated']:,} of {total}{so_far}"
    if summary["steps_insecure"]:
        return "bad", f"The HV grid was not N-1 secure in {summary['steps_insecure']:,} of {total}{so_far}"
    if unknown := run.steps.violated.isna().sum():
        return "warn", f"The grid's state was not recorded in {unknown:,} of {total}"
    if summary["violation_s"]:
        return "warn", f"Every violation{so_far} was cleared, after {duration(summary['violation_s'])} in all"
    acted = run.steps.iterations.sum() > 0
    secure = " and N-1 secure" * (summary["steps_insecure"] == 0 and bool(run.steps.outages_tried.any()))
    return "good", f"The {grid} {'was kept' if acted else 'stayed'} within its limits{secure}{so_far}"


def _comparison(run: Run) -> list[str]:
    summary, total = run.summary, count(len(run.steps), "interval")
    if not is_controlled(run):
        return ["The controller was off."]
    sentences = []
    if summary["steps_violated_uncontrolled"]:
        sentences.append(f"Without control, {summary['steps_violated_uncontrolled']:,} of {total} break an HV limit.")
    elif run.steps.violated_uncontrolled.notna().any():
        sentences.append("No HV limit is broken without control.")
    curtailed = f"{energy(summary['curtailed_mwh'])} were" if summary["curtailed_mwh"] >= 1e-6 else "Nothing was"
    return [*sentences, f"{curtailed} curtailed, and the dispatch cost {amount(summary['cost'])}."]


def _caveats(run: Run) -> list[str]:
    steps, summary = run.steps, run.summary
    lost = (numbers(steps, "unserved_mwh") > 0).sum()
    intervals = {
        "Load was without supply in {}.": lost,
        "HV limits were broken in {}.": lost and summary["steps_violated"],
        "The power flow had no solution in {}; that counts as violated.": steps.converged.eq(False).sum(),
        "The flexibility on offer was not enough in {}.": steps.status.eq("not clearable").sum(),
        "The flexibility on offer was not enough to secure every outage in {}.": steps.status.eq("not securable").sum(),
        "The optimisation reached its time limit in {}.": summary["steps_time_limit"],
        "The optimisation failed in {}.": steps.status.eq("failed").sum(),
        "An MV grid broke its limits in {}.": (lost or summary["steps_violated"]) and summary["steps_mv_violated"],
        "A DSO or the HV plants did not answer setpoints at the end of {}.": steps.silent.dropna().map(len).gt(0).sum(),
        "The controller lacked a DSO's region in {}.": (numbers(steps, "dsos_inflexible") > 0).sum(),
        "The real-time deadline was missed in {}.": summary["deadline_misses"],
    }
    sentences = [text.format(count(n, "interval")) for text, n in intervals.items() if n]
    if unsupplied := numbers(steps, "unsupplied_buses", 0.0).max():
        sentences.append(f"Up to {count(unsupplied, 'HV bus', 'HV buses')} had no supply.")
    if summary["timeouts"]:
        sentences.append(f"Hardware timed out {count(summary['timeouts'], 'time')}.")
    return sentences


def tiles(run: Run) -> list[tuple[str, str, str]]:
    """Each is a title, a figure and a line under it."""
    steps, summary, controlled = run.steps, run.summary, is_controlled(run)

    def compared(title: str, column: str, extreme: str, decimals: int, unit: str) -> tuple[str, str, str]:
        actual, without = (steps[column + suffix].agg(extreme) for suffix in ("", "_uncontrolled"))
        beside = f"{number(without, decimals, unit)} without control" if controlled and without == without else ""
        return title, number(actual, decimals, unit), beside

    violated = f"{summary['steps_violated']:,} of {len(steps):,}" if steps.violated.notna().any() else NONE
    compares = controlled and steps.violated_uncontrolled.notna().any()
    without = f"{summary['steps_violated_uncontrolled']:,} without control" if compares else ""
    longest = summary["max_time_to_clear_s"]
    cleared = f"at most {duration(longest)} to clear" if longest and controlled else ""
    worst = f"{number(steps.outage_max_loading_percent.max(), 1, '%')} after the worst outage"
    insecure = "Intervals insecure", f"{summary['steps_insecure'] or 0:,} of {len(steps):,}", worst
    return [
        ("Intervals violated" + (" in HV" if summary["steps_mv_violated"] else ""), violated, without),
        *([insecure] if summary["steps_insecure"] is not None else []),
        ("Time in violation", duration(summary["violation_s"]), cleared),
        compared("Highest voltage", "hv_max_vm_pu", "max", 3, "pu"),
        compared("Lowest voltage", "hv_min_vm_pu", "min", 3, "pu"),
        compared("Highest loading", "hv_max_loading_percent", "max", 1, "%"),
        ("Curtailed", energy(summary["curtailed_mwh"]), f"{amount(steps.curtailed_mw.max(), 'MW')} at most"),
        ("Cost", amount(summary["cost"]), "at the scenario's prices"),
        *(
            (title, amount(summary[key], unit), below)
            for title, key, unit, below in (
                ("Reactive energy", "reactive_mvarh", "", "Mvarh from the units' baselines"),
                ("Load not served", "unserved_mwh", "MWh", "HV and MV"),
            )
            if summary[key]
        ),
        *(
            (title, number(summary[key]), "steps by the TSO")
            for title, key in (("Tap moves", "tap_moves"), ("Shunt moves", "shunt_moves"))
            if summary[key]
        ),
    ]


def episodes(timeline: Timeline) -> tuple[list[dict[str, Any]], int]:
    """The longest stretches of intervals that ended in violation, in their order, and how many there are in all."""
    steps = timeline.steps
    hv, mv = flags(steps, "violated"), numbers(steps, "dsos_violated") > 0
    kinds = {"HV": hv & ~mv, "MV": mv & ~hv, "HV and MV": hv & mv}
    found = sorted((start, end, kind) for kind, marked in kinds.items() for start, end in stretches(marked))
    longest = np.argsort([start - end for start, end, _ in found], kind="stable")[:_MAX_EPISODES]
    rows = []
    for start, end, kind in (found[k] for k in sorted(longest)):
        part = steps.iloc[start:end]
        rows.append(
            {
                "time": timeline.stamp(timeline.step[start]),
                "step": timeline.step[start],
                "intervals": len(part),
                "grids": kind,
                "min_vm_pu": part.hv_min_vm_pu.min(),
                "max_vm_pu": part.hv_max_vm_pu.max(),
                "loading_percent": part.hv_max_loading_percent.max(),
                "status": ", ".join(part.status.mask(part.converged.eq(False), "no power flow").dropna().unique()),
            }
        )
    return rows, len(found)
