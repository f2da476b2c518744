"""An audit's results as lines of text."""

import math
from collections.abc import Iterator

from flexloop.audit.auditor import AuditedInterval, Gap, Totals
from flexloop.audit.compare import CAPABILITY, VERDICT, Finding
from flexloop.wording import some

_SHOWN = 8  # disagreements of one interval


def interval_lines(outcome: AuditedInterval) -> Iterator[str]:
    wrong = outcome.disagreements
    yield f"step {outcome.step}: {'DISAGREES' if wrong else 'agrees'}{_gap(outcome.gap) if outcome.gap else ''}"
    yield from (f"  {_disagreement(finding)}" for finding in wrong[:_SHOWN])
    if len(wrong) > _SHOWN:
        yield f"  and {len(wrong) - _SHOWN} more"


def total_lines(totals: Totals, held: int) -> Iterator[str]:
    """`held` is the number of intervals in the run."""
    yield f"\n{'':20}{'Largest difference':>20}{'Allowed':>10}"
    for quantity, difference in sorted(totals.largest.items(), key=lambda item: item[0].name):
        if quantity != VERDICT:
            yield f"{quantity.name:20}{difference:20.2g}{quantity.tolerance:10g} {quantity.unit}"
    scope = f"{totals.audited} audited intervals, of the run's {held}"
    if wrong := totals.disagreeing:
        yield f"\nThe record DISAGREES with the whole grid in {len(wrong)} of {scope}: step {some(wrong)}."
    else:
        yield f"\nThe record agrees with the whole grid in all {scope}."
    if totals.compared:
        yield f"\nFinal states of {totals.compared} of the run's {held} intervals, each held for its whole interval:"
        yield f"  curtailed MWh {_against(totals.run_mwh, totals.optimum_mwh)}"
        yield f"  cost {_against(totals.run_cost, totals.optimum_cost)}"
        yield "  The optimum has the run's taps, shunts, gens, switching, storages, shiftable loads,"
        yield "  devices and outside DSOs. Neither cost includes those."
    elif totals.left_out:
        yield "\nNo interval can be set against an optimum."
    yield from (f"  Not counted: {count} ({reason})." for reason, count in totals.left_out.items())


def _disagreement(finding: Finding) -> str:
    quantity = finding.quantity
    if quantity == CAPABILITY:
        return f"{finding.subject} is {finding.found:.4g} MVA beyond its capability"
    recorded, found = (_figure(finding, value) for value in (finding.recorded, finding.found))
    return f"{quantity.name}, {finding.subject}: recorded {recorded}, found {found}"


def _figure(finding: Finding, value: float) -> str:
    if math.isnan(value):
        return "none"
    if finding.quantity != VERDICT:
        return f"{value:.6g} {finding.quantity.unit}"
    return f"{value:g}" if finding.subject in ("dsos_violated", "outages_tried") else str(bool(value)).lower()


def _gap(gap: Gap) -> str:
    text = ""
    if gap.optimum:
        text = f"; curtailed MW {_against(gap.run.curtailed_mw, gap.optimum.curtailed_mw)}"
        text += f"; cost per hour {_against(gap.run.cost_per_h, gap.optimum.cost_per_h)}"
    return text + (f"; not counted ({gap.left_out})" if gap.left_out else "")


def _against(run: float, optimum: float) -> str:
    share = f", {100 * (run / optimum - 1):+z.1f} %" if optimum >= 0.005 else ""
    return f"{run:z.2f}, optimum {optimum:z.2f} (gap {run - optimum:+z.2f}{share})"
