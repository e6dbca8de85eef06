"""Whether a process on this host still runs, even if its Python cannot say so. See proc(5)."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_PROC = Path("/proc")
_SWITCHES = re.compile(rb"ctxt_switches:\s*(\d+)")


@dataclass(frozen=True)
class Process:
    view: tuple[str, int]  # the kernel's boot and the mount of /proc, since containers renumber
    pid: str

    @classmethod
    def current(cls) -> "Process | None":
        """None on other systems."""
        with suppress(OSError):
            boot = (_PROC / "sys/kernel/random/boot_id").read_text()
            return cls((boot, _PROC.stat().st_dev), (_PROC / "self").readlink().name)
        return None

    def context_switches(self) -> int:
        """Of its threads; 0 if it cannot be seen from here. They stand still only if it is frozen.

        Even a thread that waits for the GIL wakes every few milliseconds.
        """
        own, count = Process.current(), 0
        if own is not None and own.view == self.view:
            with suppress(OSError):  # it has ended, or a thread has
                for status in (_PROC / self.pid).glob("task/*/status"):
                    count += sum(map(int, _SWITCHES.findall(status.read_bytes())))
        return count
