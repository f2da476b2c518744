"""The agents' messages. They are the wire format between simulators, and to outside programs."""

from flexloop.agents.messages import (
    Battery,
    Draw,
    Exchange,
    Forecast,
    Injections,
    Measurement,
    Offer,
    Outline,
    Outlook,
    PlantSetpoints,
    Prospect,
    Reading,
    Setpoint,
    Spread,
    Terminal,
    parse_message,
)

__all__ = [
    "Battery",
    "Draw",
    "Exchange",
    "Forecast",
    "Injections",
    "Measurement",
    "Offer",
    "Outline",
    "Outlook",
    "PlantSetpoints",
    "Prospect",
    "Reading",
    "Setpoint",
    "Spread",
    "Terminal",
    "parse_message",
]
