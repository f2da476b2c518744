"""pandapower nets as arrays: loading, the HV/MV split, profiles, power flow and sensitivities.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
