"""The experiments of arXiv:2403.06635, on a look-alike of its grid.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
