"""An audit in words, which `audit` and `lab` both print."""

from __future__ import annotations

from typing import TYPE_CHECKING

from scripnet.cli.output.terminal import listed, say, table
from scripnet.protocol.errors import ScripnetError

if TYPE_CHECKING:
    from scripnet.lab.measuring.audit_from_wallets import Audit
    from scripnet.lab.measuring.audit_from_witnesses import Witnessed


def show_witnessed(found: Witnessed) -> None:
    _say_counts(found)
    table((name, f"{holding:,}") for name, holding in found.holdings.items())
    if found.unheard:
        say(f"No account from these witnesses: {listed(found.unheard)}.")
        say("They are away, or run release 1, which cannot give one.")
    if found.unsure:
        say("A token is unsure if the accounts do not settle its owner. It is in no holding above.")


def _say_counts(found: Audit | Witnessed) -> None:
    counts = (f"{n:,} {name}" for name, n in found.to_json().items() if isinstance(n, int))
    say(f"Audit: {', '.join(counts)}.")


def show_audit(found: Audit) -> None:
    _say_counts(found)
    if found.unseen:
        say(f"The audit is partial. It could not see the wallets of: {listed(found.unseen)}.")
        say("To include a home, name it: scripnet audit NET HOME...")


def require_clean(found: Audit) -> None:
    if not found.clean:
        raise ScripnetError(
            f"the audit failed: {found.duplicated:,} duplicated and {found.lost:,} lost. "
            "Look for a home that is missing, copied, or restored from a backup."
        )
