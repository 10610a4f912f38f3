"""Makes an invitation, and works out which broker a member who got one is to use.

Nothing in an invitation is signed, so a member takes from it only addresses and authorities. It
cannot name a file on the member's machine, or overrule a broker that the member names.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from scripnet.node.membership.network import founding_id
from scripnet.node.transport import address, authorities
from scripnet.protocol.errors import BadInput
from scripnet.protocol.invitations import Invitation


def invite(path: str | os.PathLike[str], urls: str) -> Invitation:
    network, found = founding_id(path), address.brokers(urls)
    files = dict.fromkeys(broker.ca for broker in found if broker.ca)
    trusted = dict.fromkeys(each for file in files for each in authorities.signers(file))
    return Invitation(network, ",".join(map(str, found)), tuple(trusted))


@contextmanager
def invited_broker(invitation: Invitation, named: str | None) -> Iterator[str]:
    """The URLs to join through: those `named`, or else the invitation's.

    Those that the invitation lists get its authorities, in a file that lasts for the block.
    """
    try:
        listed = address.addresses(invitation.brokers)
        pem = authorities.as_pem(invitation.authorities)
    except ValueError as error:
        raise BadInput(f"cannot use the invitation: {error}") from None
    if ",".join(listed) != invitation.brokers:
        raise BadInput("cannot use the invitation: it has more than addresses in its URLs")
    with TemporaryDirectory() as folder:
        (file := Path(folder, "ca.crt")).write_bytes(pem)
        files = dict.fromkeys(listed if pem else (), str(file))
        yield address.trusting(named or invitation.brokers, files, overrule=not named)
