"""The simulated world: HV and MV grids, their units, devices, meters and links.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
