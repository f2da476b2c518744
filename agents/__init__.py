"""The agents' messages. They are the wire format between simulators, and to outside programs."""

from flexloop.agents.messages import (
    Draw,
    Exchange,
    Injections,
    Measurement,
    Offer,
    Outline,
    PlantSetpoints,
    Reading,
    Setpoint,
    Terminal,
    parse_message,
)

__all__ = [
    "Draw",
    "Exchange",
    "Injections",
    "Measurement",
    "Offer",
    "Outline",
    "PlantSetpoints",
    "Reading",
    "Setpoint",
    "Terminal",
    "parse_message",
]
