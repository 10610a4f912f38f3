"""Turns a wallet of a closed network into one of its successor, in a single commit."""

from msgspec.structs import replace

from scripnet.node.storage import wallet as rows
from scripnet.node.storage.renewals_kept_for_others import Archive
from scripnet.node.storage.wallet import Wallet
from scripnet.protocol.charter import Network
from scripnet.protocol.documents import Grant
from scripnet.protocol.encoding import digest, encode
from scripnet.protocol.renewal import Overlooked, Settlement, kept_in


def move(wallet: Wallet, old: Network, settlement: Settlement, grant: Grant) -> None:
    """Rewrite the wallet for the successor. No peer may be using it.

    Nothing changes on disk until the commit succeeds.
    """
    notes = _notes(wallet, old, settlement)
    notes |= {b"owner": digest(grant.member), rows.GRANT: encode(grant)}
    held = list(wallet.tokens.values())
    for purchase in wallet.current_purchases():
        # This transfer was found at the witnesses and buys nothing. The renewal has settled it.
        if purchase.offer is None:
            wallet.purchases.delete(purchase.id)
            continue
        notes[rows.EARLIER + purchase.id] = encode((old.id, settlement))
        paid = purchase.paid or digest(purchase.transfer) in settlement.paid
        if not (paid or purchase.finished):
            wallet.purchases.put(purchase.id, replace(purchase, failure="spent"))
            held.append(purchase.token)
    kept = set(settlement.kept)
    for token in held:
        place = rows.OVERLOOKED + old.id + token.serial.to_bytes(8)
        if token.serial not in kept:
            notes[place] = encode(Overlooked(old.id, token))
        # We did get a new token for this one, but the designer may have gone by an earlier hop at
        # which we also held it. Keep this later hop as evidence, so that a member who held the
        # token in between cannot claim it.
        elif token.hop > 1:
            notes[place] = encode(Overlooked(kept_in(old.id), token))
    # We opened a result for each of these. Their owners have yet to see them, and the designer may
    # not have seen them either.
    owed = [entry.token for _, entry in wallet.votes.items() if entry.owed]
    wallet.start_afresh(grant.tokens)
    # A member that stops being a witness keeps the archive for one more network, since the new
    # witnesses may be offline.
    if settlement.member in old.witnesses or grant.member.card in grant.charter.witnesses:
        Archive(wallet).forget_current()
    else:
        Archive(wallet).clear()
    for key, value in notes.items():
        wallet.meta.put(key, value)
    for token in owed:
        wallet.keep_overlooked(old.id, token)
    wallet.reload()


def _notes(wallet: Wallet, old: Network, settlement: Settlement) -> dict[bytes, bytes]:
    """What is carried over in `meta`."""
    notes = {rows.PAST + old.id: encode(old.charter), **dict(wallet.notes(rows.PAST))}
    notes[rows.FOUNDING] = wallet.meta.get(rows.FOUNDING) or old.id
    for key, row in wallet.notes(rows.EARLIER):
        if wallet.purchases.get(key.removeprefix(rows.EARLIER)):
            notes[key] = row
    # A wallet without the designer's closing is not the one that was heard: it is a restored wallet
    # or an old copy, and the designer has not seen what it took in since.
    if not (settlement.heard and wallet.meta.get(rows.CLOSED)):
        notes |= wallet.notes(rows.OVERLOOKED)
    # A wallet that is being restored may have been in the successor already, and voted there.
    if wallet.meta.get(rows.BEHIND) is not None:
        notes[rows.BEHIND] = b""
    return notes
