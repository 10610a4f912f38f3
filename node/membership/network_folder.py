"""Reads the public files of a network's folder."""

import os
from itertools import count, takewhile
from pathlib import Path

from scripnet.node.errors import HomeError
from scripnet.node.storage.home import read_document
from scripnet.protocol import documents
from scripnet.protocol.charter import Network
from scripnet.protocol.errors import BadInput, Invalid


def read_network(path: str | os.PathLike[str]) -> Network:
    charter = Path(path, documents.CHARTER_FILE)
    if not charter.is_file():
        raise BadInput(f"{path} is not a network: name a folder that `scripnet issue` made")
    return Network(read_document(charter, documents.CharterDocument).charter)


def read_register(path: str | os.PathLike[str], network: Network) -> documents.Register:
    file = Path(path, documents.REGISTER_FILE)
    register = read_document(file, documents.Register)
    try:
        register.check(network)
    except Invalid as error:
        raise HomeError(f"cannot use {file}: {error}") from None
    return register


def read_renewals(path: str | os.PathLike[str]) -> list[documents.Renewal]:
    """The oldest first."""
    files = (Path(path, documents.RENEWALS, str(number)) for number in count(1))
    return [read_document(file, documents.Renewal) for file in takewhile(Path.exists, files)]
