"""The run folder, and what is made from it.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
