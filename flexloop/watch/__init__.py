"""The live page of `flexloop run --watch`.

The loop drops references into a `Feed`. A thread of the `LivePage` takes them out when their time has come, and enters
them on a `Board`. The `Server` streams what has changed there to each browser.

Internal: nothing here is part of the public interface.
"""

__all__: list[str] = []
