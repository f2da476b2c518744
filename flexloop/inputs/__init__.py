"""Reading and checking what users bring.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
