"""Keeping pandapower's warnings from the user."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def quiet() -> Iterator[None]:
    """pandapower warns of its own deprecations and of numba; what concerns the user, flexloop says itself."""
    # Its converters name their loggers after their classes, so no one logger stands for them all.
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(level)
