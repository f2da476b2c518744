"""Controllers to compare with. They use only what a user's controller can, so each can be copied as a start.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
