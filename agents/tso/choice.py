"""Which controller a run gets."""

from collections.abc import Callable

from flexloop.agents.prices import Prices
from flexloop.agents.settings import ControllerSettings
from flexloop.agents.tso.policy.controller import Controller
from flexloop.agents.tso.policy.custom import CustomController, UserController
from flexloop.agents.tso.reference.feedback import Feedback
from flexloop.agents.tso.reference.pro_rata import ProRata
from flexloop.grid.controls import Controls
from flexloop.grid.split import Terminals
from flexloop.grid.tables import Net
from flexloop.inputs.grids.inaccuracy import Errors

REFERENCES: dict[str, Callable[[], UserController]] = {"pro-rata": ProRata, "feedback": Feedback}


def choose_controller(
    net: Net,
    terminals: Terminals,
    settings: ControllerSettings,
    prices: Prices,
    errors: Errors,
    given: Controller | UserController | None,
    optimiser: Callable[[], Controller],
) -> Controller:
    """The given one, or else the one that `settings.method` names."""
    if isinstance(given, Controller):
        return given
    if given is None and settings.method in REFERENCES:
        given = REFERENCES[settings.method]()
    if given is not None:
        return CustomController(given, net, terminals, prices, Controls.of(net, settings.controls), errors)
    return Controller() if settings.method == "none" else optimiser()
