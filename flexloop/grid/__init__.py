"""Grids as arrays: the HV/MV split, units, power flow and sensitivities.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
