"""How the kernel is compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from flexloop.compiling import cached
from flexloop.grid import local_control

_Function = TypeVar("_Function", bound=Callable[..., object])

# The kernel allocates nothing, so reference counting (_nrt) can go: on tuples of arrays it costs more than the
# arithmetic. Infinities mean "no limit" here, which rules out the fast-math flags that assume there are none.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}

# numba's cache notices changes to an entry point's own file and closure only, so entry points close over this.
_SOURCES = *sorted(Path(__file__).parent.glob("*.py")), Path(local_control.__file__)
SOURCE_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()

# Wraps whole numbers that are written out in a call: numba would compile the callee anew for each such literal.
plain = cast(Callable[[int], int], np.int64)
# Wraps indices and the ends of ranges, which spares the check for negative ones and lets loops be vectorised.
unsigned = cast(Callable[[int], int], np.uint64)


def compiled(function: _Function) -> _Function:
    """For what only compiled code calls. Leaving out the wrappers for Python halves the time to compile."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """For short functions in inner loops: a call copies every array's header in the tuples that it passes."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(_Function, numba.njit(**options, **_OPTIONS)(function))


def merged(function: _Function) -> _Function:
    """For long functions with one caller. numba optimises a function anew with all that it calls, at every level."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


def shared(function: _Function) -> _Function:
    """For what both compiled code and Python call."""
    return cast(_Function, register_jitable(**_OPTIONS)(function))


def entry_point(function: _Function) -> _Function:
    """For what Python calls, cached on disk. It keeps the GIL, as handing that over takes longer than a short call."""
    return cached(function, no_cfunc_wrapper=True, **_OPTIONS)


def long_entry_point(function: _Function) -> _Function:
    """Free of the GIL, so that DSOs can work on threads."""
    return cached(function, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)
