"""The report's answer: was the grid kept within limits, at what cost, and where not."""

import numpy as np

from flexloop.grid.tables import numbers
from flexloop.results.folder import RunFolder, manifest_of
from flexloop.results.migrations import worst
from flexloop.results.summary import Summary, extreme
from flexloop.results.verdict import (
    SPENT,
    TIMES,
    Verdict,
    effort,
    has_mv_violations,
    judge,
    judges_security,
    worth_showing,
)
from flexloop.results.wording import NONE, amount, count, duration, number


def verdict(run: RunFolder, unseen_dsos: int) -> Verdict:
    """A DSO is unseen if it recorded nothing of its own grid, as one simulated by an outside program."""
    found = judge(run.summary)
    remarks = [*found.remarks, *_comparison(run), *_caveats(run)]
    if unseen_dsos:
        remarks.append(f"The MV limits and curtailment of {count(unseen_dsos, 'DSO')} were not recorded.")
    return found._replace(remarks=remarks)


def is_controlled(run: RunFolder) -> bool:
    given = manifest_of(run)["controller"] or run.scenario["external"]["controller"]
    return bool(given or run.scenario["controller"]["method"] != "none")


def _comparison(run: RunFolder) -> list[str]:
    summary, total = run.summary, count(len(run.steps), "interval")
    if not is_controlled(run):
        return ["The controller was off."]
    sentences = []
    for steps, seconds, broken, kept in (
        ("steps_violated", "violation_s", "break an HV limit", "No HV limit is broken without control."),
        ("steps_insecure", "insecure_s", "are not N-1 secure", "No outage that was tried breaks one either."),
    ):
        if ended := summary[f"{steps}_uncontrolled"]:
            sentences.append(f"Without control, {ended:,} of {total} {broken}.")
        elif time_s := summary[f"{seconds}_uncontrolled"]:
            sentences.append(f"Without control, the states of {duration(time_s)} {broken}.")
        elif time_s == 0 and not summary["violation_s_uncontrolled"]:
            sentences.append(kept)
    return [*sentences, effort(summary)]


def _caveats(run: RunFolder) -> list[str]:
    steps, summary = run.steps, run.summary
    intervals = {
        "Load was without supply in {}.": (numbers(steps, "unserved_mwh") > 0).sum(),
        "No steady state was found in {}; that counts as violated.": steps.converged.eq(False).sum(),
        "The flexibility on offer was not enough in {}.": steps.status.eq("not clearable").sum(),
        "The flexibility on offer was not enough to secure every outage in {}.": steps.status.eq("not securable").sum(),
        "The optimisation reached its time limit in {}.": summary["steps_time_limit"],
        "The optimisation failed in {}.": steps.status.eq("failed").sum(),
        "A DSO or the HV plants did not answer setpoints at the end of {}.": steps.silent.dropna().map(len).gt(0).sum(),
        "The controller lacked a DSO's region in {}.": (numbers(steps, "dsos_inflexible") > 0).sum(),
        "The real-time deadline was missed in {}.": summary["deadline_misses"],
    }
    sentences = [text.format(count(n, "interval")) for text, n in intervals.items() if n]
    if unsupplied := np.nan_to_num(worst(steps, "unsupplied_buses")).max():
        sentences.append(f"Up to {count(unsupplied, 'HV bus', 'HV buses')} had no supply.")
    if summary["timeouts"]:
        sentences.append(f"Hardware timed out {count(summary['timeouts'], 'time')}.")
    return sentences


def tiles(run: RunFolder) -> list[tuple[str, str, str]]:
    """Each is a title, a figure and a line under it."""
    steps, summary, controlled = run.steps, run.summary, is_controlled(run)

    def compared(title: str, column: str, decimals: int, unit: str) -> tuple[str, str, str]:
        actual, without = (extreme(steps, column + case) for case in ("", "_uncontrolled"))
        beside = f"{number(without, decimals, unit)} without control" if controlled and without == without else ""
        return title, number(actual, decimals, unit), beside

    def counted(title: str, column: str) -> tuple[str, str, str]:
        ended = f"{summary[f'steps_{column}'] or 0:,} of {len(steps):,}" if steps[column].notna().any() else NONE
        compares = controlled and steps[f"{column}_uncontrolled"].notna().all()
        return title, ended, f"{summary[f'steps_{column}_uncontrolled']:,} without control" if compares else ""

    mv_violated, without = (
        f"{summary['steps_mv_violated']:,} of {len(steps):,}",
        summary["steps_mv_violated_uncontrolled"],
    )
    mv_without = f"{without:,} without control" if without is not None else ""
    after_outage = extreme(steps, "outage_max_loading_percent")
    beside = {
        "violation_s": _clearing(summary) if controlled else "",
        "insecure_s": f"{number(after_outage, 1, '%')} after the worst outage",
        "curtailed_mwh": f"{amount(steps.curtailed_mw.max(), 'MW')} at most",
        "reactive_mvarh": "at the units",
        "cost": "at the scenario's prices",
    } | dict.fromkeys(("losses_mwh", "unserved_mwh"), "HV and MV")
    times, spent = (
        [(one.title, one.text(summary), beside.get(one.key, "")) for one in worth_showing(figures, summary)]
        for figures in (TIMES, SPENT)
    )
    return [
        counted("Intervals ended violated" + " in HV" * has_mv_violations(summary), "violated"),
        *([("Intervals ended violated in MV", mv_violated, mv_without)] if has_mv_violations(summary) else []),
        *([counted("Intervals ended insecure", "insecure")] if judges_security(summary) else []),
        *times,
        compared("Highest voltage", "hv_max_vm_pu", 3, "pu"),
        compared("Lowest voltage", "hv_min_vm_pu", 3, "pu"),
        compared("Highest loading", "hv_max_loading_percent", 1, "%"),
        *spent,
        *(
            (title, number(summary[key]), "steps by the TSO")
            for title, key in (("Tap moves", "tap_moves"), ("Shunt moves", "shunt_moves"))
            if summary[key]
        ),
    ]


def _clearing(summary: Summary) -> str:
    if open_s := summary["open_violation_s"]:
        return f"not cleared after {duration(open_s)}"
    return f"at most {duration(longest)} to clear" if (longest := summary["max_time_to_clear_s"]) else ""
