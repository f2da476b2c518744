"""What looking ahead costs in time."""

from benchmarks.noon import in_t
from benchmarks.workloads import HORIZON, SECURE, steps_of


def measure():
    blind = steps_of("storage-day", 8, **{"controller.horizon": 1}).wall_ms.median()
    ahead = steps_of("storage-day", 8, HORIZON).wall_ms.median()
    yield in_t("An interval of storage-day", 0.25, ahead, f"; {ahead / blind:.1f} times one without a horizon")
    secure = steps_of("storage-day", 8, HORIZON, **SECURE).wall_ms.median()
    yield in_t("The same with all outages", 0.4, secure)
