"""PQ(V) regions: tracing, their convex and segmented forms, and delivery.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
