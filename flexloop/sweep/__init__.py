"""Many runs of one scenario, on Dask.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
