"""The certificates in a CA file, without the keys and other text that it may hold too."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from scripnet.protocol.documents import as_text
from scripnet.protocol.errors import BadInput

if TYPE_CHECKING:  # it is slow to load, and a node needs it only to join
    from cryptography import x509


def read(path: str) -> str | bytes:
    """The file in the form that `ssl` takes: PEM as text, or DER as bytes."""
    try:
        data = Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise BadInput(
            f"cannot read the CA file {path}: {getattr(error, 'strerror', error)}. Name the place "
            "where it is now, with ca=FILE in the URL or SCRIPNET_CA. Or run `scripnet join HOME "
            "INVITATION`, and the home keeps a copy of its own"
        ) from None
    if data[:2] == b"\x30\x82":  # DER
        return data
    # The newline keeps the text from being empty, which would mean the system's authorities.
    return as_text(data).encode("ascii", "ignore").decode() + "\n"


def certificates(path: str) -> list[bytes]:
    """All of the file's certificates, in DER."""
    return list(map(_der, _load(path)))


def signers(path: str) -> list[bytes]:
    """Those that can vouch for a broker, which leaves out a client's own certificate."""
    if found := [_der(each) for each in _load(path) if _signs(each)]:
        return found
    raise BadInput(f"{path} holds no CA's certificate: name the one that signed the broker's")


def as_pem(certificates: Iterable[bytes]) -> bytes:
    from cryptography import x509
    from cryptography.hazmat.primitives.serialization import Encoding

    try:
        loaded = list(map(x509.load_der_x509_certificate, certificates))
    except (ValueError, x509.InvalidVersion):
        raise BadInput("a CA's certificate is damaged") from None
    return b"".join(each.public_bytes(Encoding.PEM) for each in loaded)


def no_certificate(path: str) -> BadInput:
    return BadInput(f"the CA file {path} holds no certificate, in PEM or DER")


def _load(path: str) -> list[x509.Certificate]:
    from cryptography import x509

    try:
        if isinstance(data := read(path), bytes):
            return [x509.load_der_x509_certificate(data)]
        return x509.load_pem_x509_certificates(data.encode())
    except BadInput:
        raise
    except (ValueError, x509.InvalidVersion):
        raise no_certificate(path) from None


def _der(certificate: x509.Certificate) -> bytes:
    from cryptography.hazmat.primitives.serialization import Encoding

    return certificate.public_bytes(Encoding.DER)


def _signs(certificate: x509.Certificate) -> bool:
    from cryptography import x509

    return certificate.issuer == certificate.subject or any(
        isinstance(each.value, x509.BasicConstraints) and each.value.ca
        for each in certificate.extensions
    )
