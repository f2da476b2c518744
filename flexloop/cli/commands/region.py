"""flexloop region"""

from pathlib import Path
from typing import Annotated

import typer

from flexloop.errors import InputError


def region(
    net: Annotated[Path, typer.Argument(metavar="NET.json", help="An MV grid whose ext_grid is the HV terminal.")],
    out: Annotated[Path | None, typer.Option(metavar="REGION.json", help="Writes the region as JSON.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Draws it, on a page that opens offline.")
    ] = None,
    vm: Annotated[str, typer.Option(help="The slices' voltages in pu.")] = "0.94,0.96,0.98,1.0,1.02,1.04,1.06",
) -> None:
    """Trace one MV grid's PQ(V) region."""
    paths = [path.resolve() for path in (net, out, plot) if path]
    if len(set(paths)) < len(paths):
        raise InputError("The grid, --out and --plot must be different files.")

    from flexloop.agents.dso.snapshot import Dso
    from flexloop.inputs.grids.files import read_grid
    from flexloop.regions.convex import area, as_complex
    from flexloop.results.region_file import write_region
    from flexloop.results.report.regions import write_region_page

    try:
        voltages = [float(part) for part in vm.split(",")]
    except ValueError:
        raise InputError(f"--vm: expected voltages such as 0.96,1.0,1.04, not {vm!r}.") from None
    traced = Dso(read_grid(net)).region(voltages)
    if out:
        try:
            write_region(traced, out)
        except OSError as error:
            raise InputError(f"--out: cannot write {out}: {error.strerror}.") from error
    if plot:
        write_region_page(traced, net.name, plot)
    for one in traced.slices:
        if len(one.boundary):
            (p_min, q_min), (p_max, q_max) = one.boundary.min(axis=0), one.boundary.max(axis=0)
            extent = f"P {p_min:.2f} to {p_max:.2f} MW, Q {q_min:.2f} to {q_max:.2f} Mvar"
            print(f"{one.vm_pu:.3f} pu: {extent}, area {area(as_complex(one.boundary)):.1f} MW·Mvar")
        else:
            print(f"{one.vm_pu:.3f} pu: the grid cannot keep its limits")
    if point := traced.least_bad:
        print(f"No region exists. Least bad at {point.vm_pu:.3f} pu: {point.p_mw:.2f} MW, {point.q_mvar:.2f} Mvar")
