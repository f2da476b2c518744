"""The TSO's optimisation on HiGHS.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
