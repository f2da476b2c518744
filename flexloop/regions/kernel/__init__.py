"""The compiled core of the regions: MV power flow, a bounded dual simplex and the outline walk.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
