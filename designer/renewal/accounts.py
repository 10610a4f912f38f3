"""A ledger that saves the members' accounts to disk, so that a killed renewal can resume."""

import os
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from scripnet.designer import folder
from scripnet.designer.folder import DesignerFolder
from scripnet.designer.renewal.corrections import Awards
from scripnet.protocol import documents
from scripnet.protocol.documents import Heard, Intent
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Proof
from scripnet.protocol.ledger import Ledger, Place
from scripnet.protocol.renewal import Overlooked
from scripnet.protocol.tokens import check_transfer
from scripnet.protocol.voting import Entry


@dataclass
class _Shown:
    """What one member has reported that is not on disk yet."""

    entries: dict[tuple[int, bytes | None], Entry] = field(default_factory=dict)
    overlooked: dict[Place, Overlooked] = field(default_factory=dict)
    proofs: list[Proof] = field(default_factory=list)


class SavedLedger(Ledger):
    """A ledger that appends each account, as a line, to a file in the designer's folder.

    Nothing is written until `start` or `resume`.
    """

    def __init__(self, designer_folder: DesignerFolder, intent: Intent) -> None:
        network = designer_folder.network
        allotments = [each.allotment for each in designer_folder.register.members]
        staying = {seat.former: seat.card.key for seat in intent.seats if seat.former}
        members = {each.member.card.key for each in allotments}
        super().__init__(
            network,
            (token for each in allotments for token in each.tokens(network)),
            leaving=members - staying.keys(),
            replaced={old for old, new in staying.items() if old != new},
            is_member=members.__contains__,
            uphold=Awards(designer_folder.past).uphold,
        )
        self._file = designer_folder.folder / documents.HEARD_FILE
        self._unwritten: defaultdict[bytes, _Shown] = defaultdict(_Shown)
        self._closed = False

    def start(self) -> None:
        """Save what was reported before the closing. Accounts taken from now on are final."""
        self._file.unlink(missing_ok=True)
        self.outdate()
        self.save()
        self._closed = True

    def resume(self) -> None:
        """Load the saved accounts.

        A line cut short by a crash is skipped, and its member asked again.
        """
        accounts, line = [], b"\n"
        with suppress(FileNotFoundError), self._file.open("rb") as lines:
            for line in lines:
                with suppress(Invalid):
                    if (account := documents.load(line, Heard)).network == self.network.id:
                        accounts.append(account)
        self._replay(account for account in accounts if not account.final)
        self.outdate()
        self._replay(account for account in accounts if account.final)
        self._unwritten.clear()
        self._append(b"" if line.endswith(b"\n") else b"\n")
        self._closed = True

    def save(self) -> None:
        """Write the incomplete accounts too, and sync the file so that it survives a power cut."""
        self._append(b"".join(self._line(member) for member in list(self._unwritten)))
        folder.sync(self._file)
        folder.sync(self._file.parent)

    def add(self, member: bytes, entry: Entry) -> None:
        """Add an entry, and queue it to be saved.

        Of a token's hops that one member paid, only the latest is queued, with the first valid
        onward transfer that is shown. Otherwise a liar could fill the disk.
        """
        super().add(member, entry)
        if (best := self.tokens.get(entry.token.serial)) is None:
            return
        # Prefer the copy whose votes have been checked.
        token = best if best.transfer == entry.token.transfer else entry.token
        entries, payer = self._unwritten[member].entries, token.transfer.payer
        key = token.serial, payer if self._is_member(payer) else None
        if key not in entries or entries[key].token.hop < token.hop:
            entries[key] = Entry(token)
        if entry.voted and entries[key].token.hop == token.hop and not entries[key].voted:
            with suppress(Invalid):
                check_transfer(self.network, token, entry.voted)
                entries[key] = Entry(token, entry.voted)

    def _keep_claim(self, member: bytes, place: Place, claim: Overlooked) -> None:
        super()._keep_claim(member, place, claim)
        self._unwritten[member].overlooked[place] = claim

    def add_proof(self, member: bytes, proof: Proof) -> None:
        super().add_proof(member, proof)
        self._unwritten[member].proofs.append(proof)

    def complete(self, member: bytes, forgetful: bool) -> None:
        if self._closed:
            self._append(self._line(member, final=True, forgetful=forgetful))
        super().complete(member, forgetful)

    def _replay(self, accounts: Iterable[Heard]) -> None:
        for account in accounts:
            with suppress(Invalid):
                for entry in account.entries:
                    self.add(account.member, entry)
                self.add_overlooked(account.member, account.overlooked)
                for proof in account.proofs:
                    self.add_proof(account.member, proof)
                if account.final:
                    self.complete(account.member, account.forgetful)

    def _line(self, member: bytes, final: bool = False, forgetful: bool = False) -> bytes:
        shown = self._unwritten.pop(member, _Shown())
        items = tuple(shown.entries.values()), tuple(shown.overlooked.values()), tuple(shown.proofs)
        return documents.dump(Heard(self.network.id, member, *items, final, forgetful))

    def _append(self, lines: bytes) -> None:
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
        with os.fdopen(os.open(self._file, flags, 0o600), "ab") as file:
            file.write(lines)
