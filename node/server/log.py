"""Tells the member's history how each request to this server ends."""

import time
from collections.abc import Callable
from contextlib import suppress

from scripnet.node.server.handlers import OutgoingResult
from scripnet.node.server.sales import OFFERS, Sale
from scripnet.node.storage.history import Ending, Entry, short_id
from scripnet.protocol import files
from scripnet.protocol.cache import Cache
from scripnet.protocol.errors import Invalid
from scripnet.protocol.messages import Request
from scripnet.protocol.tokens import Transfer


class SalesLog:
    """An offer becomes an entry when it is paid, which may be after its sale was closed."""

    def __init__(self, add: Callable[[Entry], None], name_of: Callable[[bytes], str]) -> None:
        self._add, self._name_of = add, name_of
        self._offers: Cache[bytes, Entry] = Cache(2 * OFFERS)  # by client + digest

    def turned_away(self, sale: Sale, request: Request, outcome: Ending) -> None:
        self._add(self._entry(sale.client, outcome, request, sale.worked))

    def offered(self, sale: Sale, request: Request, result: OutgoingResult) -> None:
        entry = self._entry(sale.client, "served", request, sale.worked)
        entry.size = result.size if result.checked else result.size + request.size
        entry.file = result.file or entry.file
        self._offers[sale.client + sale.offer] = entry

    def paid(self, payment: Transfer) -> None:
        """If the offer was made before a restart, what it was for is no longer known."""
        entry = self._offers.pop(payment.payer + payment.offer, None)
        entry = entry or self._entry(payment.payer, "served")
        entry.duration = round(max(0.0, time.time() - entry.time), 3)
        self._add(entry)

    def _entry(
        self, client: bytes, outcome: Ending, request: Request | None = None, worked: float = 0.0
    ) -> Entry:
        began, peer = round(time.time() - worked, 6), (self._name_of(client), client.hex())
        entry = Entry(began, "seller", outcome, *peer, "", "", 0, round(worked, 3))
        if request:
            entry.service = request.service
            entry.want = f"token {request.token.serial}.{request.token.hop}"
            if request.service == files.SERVICE:
                with suppress(Invalid):
                    content, entry.piece = files.read_piece_argument(request.argument)
                    entry.file, entry.want = content.hex(), short_id(content.hex())
        return entry
