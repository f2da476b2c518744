"""flexloop region"""

import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flexloop.cli.terminal import say
from flexloop.errors import InputError

if TYPE_CHECKING:
    from flexloop.agents.dso.snapshot import Dso

_MAX_PRICES_MB = 10
_VOLTAGES = "0.94,0.96,0.98,1.0,1.02,1.04,1.06"


def region(
    net: Annotated[Path, typer.Argument(metavar="NET.json", help="An MV grid whose ext_grid is the HV terminal.")],
    out: Annotated[Path | None, typer.Option(metavar="REGION.json", help="Writes the region as JSON.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Draws it, on a page that opens offline.")
    ] = None,
    vm: Annotated[str, typer.Option(help="The slices' voltages in pu.")] = _VOLTAGES,
    prices: Annotated[
        str | None,
        typer.Option(
            metavar="TYPE=PRICE,...|FILE.toml",
            help="Adds the cost function, from prices per MWh by type or from a file's table of prices.",
        ),
    ] = None,
) -> None:
    """Trace one MV grid's PQ(V) region, or make the offer of a grid with several ext_grids."""
    price_file = Path(prices) if prices and prices.lower().endswith(".toml") else None
    paths = [path.resolve() for path in (net, out, plot, price_file) if path]
    if len(set(paths)) < len(paths):
        raise InputError("The grid, --prices, --out and --plot must be different files.")

    from flexloop.agents.dso.snapshot import Dso
    from flexloop.inputs.grids.files import read_grid
    from flexloop.regions.convex import area, as_complex
    from flexloop.results.region_file import write_region
    from flexloop.results.report.regions import write_region_page

    try:
        voltages = [float(part) for part in vm.split(",")]
    except ValueError:
        raise InputError(f"--vm: expected voltages such as 0.96,1.0,1.04, not {vm!r}.") from None
    table = _price_table(price_file) if price_file else None if prices is None else _by_type(prices)
    if (dso := Dso(read_grid(net), prices=table)).has_several_infeeds:
        if vm != _VOLTAGES:
            raise InputError("--vm does not work with a grid that has several ext_grids. Set their vm_pu in the net.")
        _offer(dso, net.name, out, plot)
        return
    traced = dso.region(voltages)
    if out:
        _write(partial(write_region, traced), out)
    if plot:
        write_region_page(traced, net.name, plot)
    for one in traced.slices:
        if len(one.boundary):
            (p_min, q_min), (p_max, q_max) = one.boundary.min(axis=0), one.boundary.max(axis=0)
            extent = f"P {p_min:.2f} to {p_max:.2f} MW, Q {q_min:.2f} to {q_max:.2f} Mvar"
            costs = traced.cost(one.boundary[:, 0], one.boundary[:, 1], one.vm_pu) if len(traced.costs) else None
            dearest = "" if costs is None else f", cost up to {costs.max():.2f} an hour"
            say(f"{one.vm_pu:.3f} pu: {extent}, area {area(as_complex(one.boundary)):.1f} MW·Mvar{dearest}")
        else:
            say(f"{one.vm_pu:.3f} pu: the grid cannot keep its limits")
    if point := traced.least_bad:
        say(f"No region exists. Least bad at {point.vm_pu:.3f} pu: {point.p_mw:.2f} MW, {point.q_mvar:.2f} Mvar")


def _offer(dso: "Dso", name: str, out: Path | None, plot: Path | None) -> None:
    from flexloop.results.region_file import write_equivalent
    from flexloop.results.report.infeeds import terminal_outlines, write_equivalent_page

    equivalent = dso.equivalent()
    now = dso.take([one.taken for one in equivalent.clusters])
    if out:
        _write(partial(write_equivalent, equivalent), out)
    if plot:
        write_equivalent_page(equivalent, now.infeeds, name, plot)
    say(f"{len(equivalent.buses)} terminals, and {len(equivalent.clusters)} clusters")
    for bus, one, corners in zip(
        equivalent.buses, now.infeeds, terminal_outlines(equivalent, now.infeeds), strict=True
    ):
        p, q = (f"{part.min():.2f} to {part.max():.2f}" for part in (corners.real, corners.imag))
        say(f"bus {bus}: draws {one.p_mw:.2f} MW, {one.q_mvar:.2f} Mvar; its clusters reach P {p} MW, Q {q} Mvar")
    if not now.within_limits:
        say("The grid cannot keep its limits at these voltages and angles.")


def _write(write: Callable[[Path], None], out: Path) -> None:
    try:
        write(out)
    except OSError as error:
        raise InputError(f"--out: cannot write {out}: {error.strerror}.") from error


def _price_table(path: Path) -> Any:
    from flexloop.inputs.text import read_text, require_file

    require_file(path, _MAX_PRICES_MB)
    try:
        return tomllib.loads(read_text(path))["prices"]
    except KeyError:
        raise InputError(f"--prices: {path} has no table [prices].") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"--prices: {path} is not a TOML file: {error}.") from None


def _by_type(text: str) -> dict[str, Any]:
    try:
        pairs = [part.rsplit("=", 1) for part in text.split(",")]
        return {"type": {kind.strip(): {"p_per_mwh": float(price)} for kind, price in pairs}}
    except ValueError:
        raise InputError(f"--prices: expected a TOML file, or prices such as WP=60,PV=120, not {text!r}.") from None
