"""Checking a run against the whole grid in pandapower, and against the central AC optimum.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
