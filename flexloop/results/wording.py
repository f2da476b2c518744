"""Figures as text."""

import math

import pandas as pd

NONE = "\N{EN DASH}"


def number(value: float | None, decimals: int = 0, unit: str = "") -> str:
    if value is None or pd.isna(value):
        return NONE
    return f"{value:z,.{decimals}f}" + (unit and f"\N{NO-BREAK SPACE}{unit}")


def amount(value: float | None, unit: str = "") -> str:
    """To three digits, but to no more than three decimals."""
    if not value or not math.isfinite(value):
        return number(value, 0, unit)
    decimals = min(max(2 - math.floor(math.log10(abs(value))), 0), 3)
    return number(value, decimals if round(value, decimals) else 0, unit)


def significant(value: float, unit: str = "", digits: int = 2) -> str:
    """However small it is."""
    return number(value, max(digits - 1 - math.floor(math.log10(abs(value))), 0) if abs(value) > 1e-9 else 0, unit)


def energy(mwh: float) -> str:
    return amount(1000 * mwh, "kWh") if 1e-6 <= abs(mwh) < 0.1 else amount(mwh, "MWh")


def duration(seconds: float | None) -> str:
    if seconds is None or pd.isna(seconds):
        return NONE
    units = (("days", 86400, 2), ("h", 3600, 1), ("min", 60, 2), ("s", 1, 1), ("ms", 0.001, 1))
    unit, size = next(((unit, size) for unit, size, least in units if seconds >= least * size), ("s", 1))
    return f"{round(seconds / size, 2):,g}\N{NO-BREAK SPACE}{unit}"


def zone(time: pd.Timestamp) -> str:
    """The offset from UTC; empty for a time that has none."""
    offset = str(time.strftime("%z"))
    return offset and f"UTC{offset[:3]}:{offset[3:]}"


def count(n: float, noun: str, plural: str = "") -> str:
    return f"{n:,.0f} {noun if n == 1 else plural or noun + 's'}"
