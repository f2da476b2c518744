"""The DSO as operator: its offers, its delivery and its tap changers.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
