"""Scenario files, and the mosaik world that runs them.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
