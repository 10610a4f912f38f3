"""Keeps a replayed request from being served, with no clock and in bounded memory.

A request must quote its client's ticket, a random value that the server gives out, and changes at
every start and after every so many requests. So the server need remember only the requests of the
last two tickets. Each client has a ticket of its own. If all shared one, a client that sent a flood
of requests could make it change faster than the others could learn it.
"""

from random import Random

from scripnet.protocol.messages import Reason

REQUESTS_PER_TICKET = 256


class Tickets:
    """One client's last two tickets, and the requests that it made with them."""

    def __init__(self, random: Random) -> None:
        self._random = random
        self.current = self._previous = random.randbytes(16)
        self._answers: dict[bytes, Reason] = {}
        self._earlier: dict[bytes, Reason] = {}

    def honours(self, ticket: bytes) -> bool:
        return ticket in (self.current, self._previous)

    def answer_to(self, request: bytes) -> Reason | None:
        return self._answers.get(request) or self._earlier.get(request)

    def note(self, request: bytes, reason: Reason) -> None:
        """Say how to refuse this request if it comes again."""
        self._answers[request] = reason
        if len(self._answers) >= REQUESTS_PER_TICKET:
            self._previous, self.current = self.current, self._random.randbytes(16)
            self._earlier, self._answers = self._answers, {}
