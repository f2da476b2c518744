"""The TSO: when to decide and whom to trust, and the controllers.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
