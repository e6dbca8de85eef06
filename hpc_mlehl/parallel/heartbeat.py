"""Each rank shows the next that it is alive, and the job's timeouts spread to all.

    beats, round a ring      0 → 1 → 2 → … → n − 1 → 0
    news, along a tree       r ↔ 2r + 1 and r ↔ 2r + 2, only when the timeouts change

News also goes both ways along the ring, and so gets round a frozen node of the tree. A rank thus
talks to at most five others in a job of any size. A message is three numbers: the seconds until the
sender's next sign of life, the silence that the user allows, and the seconds until the deadline.

A rank cannot beat while a call holds its GIL. If the next rank is on the same host, as most are,
the kernel tells it that the process still runs. Another host goes by the time that was announced.
"""

import math
import socket
from array import array
from threading import Lock
from time import perf_counter, sleep

from mpi4py import MPI

from hpc_mlehl.parallel.processes import Process
from hpc_mlehl.parallel.timeouts import AwakeClock, Timeouts

_BEAT_SECONDS = 0.5
_USUAL_GAP = 2.0  # seconds after a beat, from which the silence counts
_NEWSWORTHY_SECONDS = 1.0  # a deadline that moves by less has only been measured again
_CLOSING_NAP = 0.0005


class Heartbeat:
    """All ranks make one together, and close it together. It needs `MPI_THREAD_MULTIPLE`."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm, rank, size = comm.Dup(), comm.rank, comm.size
        self._watched, self._watcher = (rank - 1) % size, (rank + 1) % size
        tree = ((rank - 1) // 2, 2 * rank + 1, 2 * rank + 2)
        peers = {self._watched, self._watcher, *(other for other in tree if 0 <= other < size)}
        self.name = f"rank {rank} on {socket.gethostname()}"
        self.watched_name, process = self._greet(peers)[self._watched]
        self._switches = process.context_switches() if process else 0
        self._local_process = process if self._switches else None
        self._told = dict.fromkeys(peers, Timeouts())
        self._sending = {peer: MPI.Request() for peer in self._told}
        # Not one receive from any source: between hosts, MPICH 5.0 can leave that unanswered.
        self._inboxes = [(peer, _message(0)) for peer in peers]
        self._receiving = [self._comm.Irecv(inbox, peer) for peer, inbox in self._inboxes]
        self._farewell: MPI.Request | None = None
        self._clock, self._last_beat, self._expected = AwakeClock(), -math.inf, _USUAL_GAP
        self._gap, self._announcements = _USUAL_GAP, list[MPI.Request]()
        self._in_order = Lock()  # no beat with the earlier gap may follow an announcement

    def beat(self, timeouts: Timeouts) -> None:
        """Send what is due. Never waits."""
        due = {peer for peer, told in self._told.items() if _is_news(timeouts, told)}
        if perf_counter() - self._last_beat >= _BEAT_SECONDS:
            due.add(self._watcher)
        if self._watcher in due:
            self._last_beat = perf_counter()
        for peer in due:
            # One at a time, or they would pile up before a peer that is in a long call.
            if self._sending[peer].Test():
                with self._in_order:
                    self._sending[peer] = self._comm.Issend(_message(self._gap, timeouts), peer)
                self._told[peer] = timeouts

    def announce(self, seconds: float) -> None:
        """From now on, this rank may be silent so long. Any thread may call it."""
        with self._in_order:
            self._gap = max(seconds, _USUAL_GAP)
            if seconds > _USUAL_GAP:
                self._announcements = [sent for sent in self._announcements if not sent.Test()]
                self._announcements.append(self._comm.Issend(_message(seconds), self._watcher))

    def listen(self) -> Timeouts | None:
        """The timeouts in the next message, if one has come."""
        place, arrived = MPI.Request.Testany(self._receiving)
        if not arrived:
            return None
        peer, inbox = self._inboxes[place]
        gap, silence, remaining = inbox
        if peer == self._watched:
            self._expected = self._clock.lived() + (_USUAL_GAP if self._local_process else gap)
        self._receiving[place] = self._comm.Irecv(inbox, peer)
        return Timeouts(None if math.isnan(silence) else silence, perf_counter() + remaining)

    def overdue(self) -> float:
        """The seconds since the watched rank should have been heard; negative until then."""
        now = self._clock.lived()
        if self._local_process and now > self._expected:
            before, self._switches = self._switches, self._local_process.context_switches()
            if self._switches != before:
                self._expected = now
        return now - self._expected

    def all_done(self) -> bool:
        """Says that this rank's work has ended, and asks whether that of all has."""
        if self._farewell is None:
            self._farewell = self._comm.Ibarrier()
        return self._farewell.Test()

    def close(self) -> None:
        """Once all are done. Leaves no message on its way, which a later communicator might get."""
        self._listen_until([*self._announcements, *self._sending.values()])
        self._listen_until([self._comm.Ibarrier()])
        for request in self._receiving:
            request.Cancel()
        MPI.Request.Waitall(self._receiving)
        self._comm.Free()

    def _greet(self, peers: set[int]) -> dict[int, tuple[str, Process | None]]:
        """Who they are. It also opens the connections, for which a first send may have to wait."""
        greetings = [self._comm.isend((self.name, Process.current()), peer) for peer in peers]
        answers = {peer: self._comm.recv(source=peer) for peer in peers}
        MPI.Request.Waitall(greetings)
        return answers

    def _listen_until(self, requests: list[MPI.Request]) -> None:
        while not MPI.Request.Testall(requests):
            if self.listen() is None:
                sleep(_CLOSING_NAP)


def _message(gap: float, timeouts: Timeouts | None = None) -> "array[float]":
    timeouts = timeouts or Timeouts()
    silence = math.nan if timeouts.silence is None else timeouts.silence
    return array("d", [gap, silence, timeouts.deadline - perf_counter()])


def _is_news(timeouts: Timeouts, told: Timeouts) -> bool:
    return (
        timeouts.silence != told.silence or timeouts.deadline < told.deadline - _NEWSWORTHY_SECONDS
    )
