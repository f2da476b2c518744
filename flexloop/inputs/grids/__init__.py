"""Grid files, their validation, and the joining of grids.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
