"""Controllers side by side: a sweep over controllers, data, delays and seeds, with a table and a page of its own.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
