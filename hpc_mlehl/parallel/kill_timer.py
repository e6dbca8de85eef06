"""Has the kernel end this process at a set time, even if it is stopped. See timer_create(2)."""

import ctypes
import math
import signal
import sys
import time

_LONGEST_SECONDS = 2**31 - 1  # what a C int holds
_SIGEV_SIGNAL = 0


class _Sigevent(ctypes.Structure):
    _fields_ = (
        ("value", ctypes.c_void_p),
        ("signal", ctypes.c_int),
        ("notify", ctypes.c_int),
        ("padding", ctypes.c_byte * 64),
    )


def kill_this_process_in(seconds: float) -> None:
    """By SIGKILL on Linux. Elsewhere by SIGALRM, which a stopped process takes once continued."""
    whole_seconds = math.ceil(min(seconds, _LONGEST_SECONDS))
    if sys.platform != "linux" or not _set_linux_timer(whole_seconds):
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(whole_seconds)


def _set_linux_timer(seconds: int) -> bool:
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "timer_create"):  # before glibc 2.34
        libc = ctypes.CDLL("librt.so.1")
    event, timer = _Sigevent(signal=signal.SIGKILL, notify=_SIGEV_SIGNAL), ctypes.c_void_p()
    once = (ctypes.c_long * 4)(0, 0, seconds, 0)  # the period and the delay, each in s and ns
    return not (
        libc.timer_create(time.CLOCK_MONOTONIC, ctypes.byref(event), ctypes.byref(timer))
        or libc.timer_settime(timer, 0, once, None)
    )
