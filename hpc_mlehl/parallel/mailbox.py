"""A rank's messages, and what it keeps, between the steps that all ranks take together."""

from collections import defaultdict
from typing import Any


class Mailbox:
    """Messages that are sent in one step are in the addressee's `inbox` in the next."""

    def __init__(self, rank: int, size: int) -> None:
        self.rank, self.size = rank, size
        self.kept: dict[Any, Any] = {}
        self.inbox: list[Any] = []  # in no fixed order
        self.outbox: dict[int, list[Any]] = defaultdict(list)

    def holder(self, number: int, count: int) -> int:
        """The rank that deals with one of `count` things. Few things are spread over the nodes."""
        return number % self.size if count >= self.size else number * self.size // count

    def own(self, count: int) -> range:
        """The numbers whose `holder` this rank is."""
        if count >= self.size:
            return range(self.rank, count, self.size)
        first, end = (-(-rank * count // self.size) for rank in (self.rank, self.rank + 1))
        return range(first, end)

    def send(self, number: int, count: int, message: object) -> None:
        self.outbox[self.holder(number, count)].append(message)

    def sorted_mail(self) -> dict[Any, list[Any]]:
        """Empties the inbox of messages (subject, content), and gives each subject's contents."""
        piles = defaultdict(list)
        while self.inbox:
            subject, content = self.inbox.pop()
            piles[subject].append(content)
        return piles

    def clear(self) -> None:
        for things in (self.kept, self.inbox, self.outbox):
            things.clear()
