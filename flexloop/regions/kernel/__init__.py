"""The compiled core of the regions: MV power flow, sensitivities, successive linear programming and boundary tracing.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
