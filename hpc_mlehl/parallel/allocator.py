"""Has glibc keep freed work arrays for the next ones. See mallopt(3).

Otherwise it returns each to the kernel, and a cold chain's sweeps spend a twentieth of their time
on page faults.
"""

import ctypes
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_LARGEST_KEPT_BYTES = 16 << 20  # twice as much spares no more faults, and raises the peak


def keep_freed_memory() -> None:
    """For the whole process, so only the command calls it. A user's own tuning is left alone."""
    tuned = "glibc.malloc." in os.getenv("GLIBC_TUNABLES", "") or any(
        f"MALLOC_{name}_THRESHOLD_" in os.environ for name in ("MMAP", "TRIM")
    )
    if platform.libc_ver()[0] == "glibc" and not tuned:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_KEPT_BYTES)
