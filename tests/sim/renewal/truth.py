"""What really happened to each token: all that was signed, stored, and told to the designer.

It takes no conclusion from the product, and no member's word.
"""

from collections import defaultdict

from scripnet.protocol.messages import Account, Inquire
from scripnet.protocol.renewal import closing
from scripnet.protocol.tokens import Transfer, ballot
from sim.renewal.broker import MACHINE

PROMPT = 0.1  # seconds after a closing, for which `renew` surely still waits for every account


class Truth:
    def __init__(self, now):
        self._now = now
        self.transfers = defaultdict(dict)  # by network and serial; the keys are an ordered set
        self.holdings = set()  # the transfers by which a token came into a wallet
        # By transfer, the witnesses whose shares let its payer open the result without the seller.
        self.opened = {}
        self.accounts = defaultdict(list)  # by network: who sent it, whether it was closing, a page
        # By network, sender and ref: the first answer to a closing question, if it is a last page.
        self.last_pages = {}
        self._statements = {}  # by signer and message, how many came before it
        self._closed = {}  # by network and member, how many came before its closing account
        self.prompt = set()  # network and member: its closing account came while it was awaited
        self._signed_at = {}  # by signer and message, the latest time
        self._closing = set()  # the refs of the designer's questions

    def note_record(self, record, identity, network, unsigned):
        if isinstance(record, Transfer) and _is_lasting():
            self.transfers[network, record.serial][record] = None

    def note_statement(self, signature, identity, message):
        if _is_lasting():
            self._statements.setdefault((identity.key, message), len(self._statements))
            self._signed_at[identity.key, message] = self._now()

    def note_holding(self, is_news, wallet, token, *_):
        if is_news and _is_lasting():
            self.holdings.add(token.transfer)

    def note_letters(self, opened, keyring, packet):
        sender, letters = opened
        for letter in letters:
            if isinstance(letter.body, Inquire) and letter.body.closing:
                self._closing.add(letter.ref)
            elif isinstance(letter.body, Account):
                self._note_account(keyring.network, sender, letter)

    def _note_account(self, network, sender, letter):
        page, is_last = letter.body, letter.ref in self._closing
        self.accounts[network.id].append((sender, is_last, page))
        if is_last:
            if page.more is None:
                self.last_pages.setdefault((network.id, sender, letter.ref), page)
            self._closed.setdefault((network.id, sender), len(self._statements))
            asked = self._signed_at[network.charter.designer, closing(network)]
            if self._now() - asked < PROMPT and page.more is None and not page.cheats:
                self.prompt.add((network.id, sender))

    def voters(self, network, transfer):
        message = ballot(network, transfer)
        return {k for k in network.committee(transfer.serial) if (k, message) in self._statements}

    def late_voters(self, network):
        """Those that cast a new vote after the designer had their closing account."""
        signed = (its for (where, _), its in self.transfers.items() if where == network.id)
        return {
            key
            for transfer in (it for its in signed for it in its if it.hop)
            for key in self.voters(network, transfer)
            if self._statements[key, ballot(network, transfer)]
            >= self._closed.get((network.id, key), len(self._statements))
        }

    def story(self, network, minted):
        """The transfers that got a quorum, from the minting on, and those above the last."""
        signed = [it for it in self.transfers[network.id, minted.serial] if it.hop]
        passed = [it for it in signed if len(self.voters(network, it)) >= network.quorum]
        passed = [minted, *sorted(passed, key=lambda it: it.hop)]
        last = passed[-1]
        return passed, [it for it in signed if (it.hop, it.payer) == (last.hop + 1, last.owner)]


def _is_lasting():
    """What a node does while it cannot write is undone, and never leaves it."""
    machine = MACHINE.get(None)
    return not (machine and (machine.is_dead or machine.disk_is_full))
