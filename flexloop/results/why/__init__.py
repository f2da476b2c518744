"""Why units were moved, and what reinforcing the grid would save, in the words of the terminal and the report.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
