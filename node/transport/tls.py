"""TLS towards a broker, and what its failures mean."""

import ssl
from typing import Any, NoReturn

from scripnet.node.transport import authorities
from scripnet.node.transport.address import Broker, read_file
from scripnet.protocol.errors import BadInput

_WRONG_NAME = (62, 64)  # OpenSSL's verify codes for a host name and an IP address
_UNKNOWN_ISSUER = (2, 18, 19, 20, 21)
_CLIENT = "cert=FILE&key=FILE in the URL, or SCRIPNET_CERT and SCRIPNET_KEY"


class _Socket(ssl.SSLSocket):
    def send(self, *args: Any, **options: Any) -> int:
        """TLS 1.3 rejects a client after the handshake, so a failed write may hide an alert."""
        try:
            return super().send(*args, **options)
        except (ConnectionError, ssl.SSLEOFError):
            try:
                self.recv(1)
            except OSError as error:
                if "ALERT" in _reason(error):
                    raise error from None
            raise


def context(broker: Broker) -> ssl.SSLContext | None:
    """The TLS settings for a broker, or None if it uses no TLS.

    A private CA replaces the system's. The host name is always checked.
    """
    if not broker.secure:
        return None
    try:
        made = ssl.create_default_context(cadata=authorities.read(broker.ca) if broker.ca else None)
    except BadInput:
        raise
    except (ssl.SSLError, ValueError):
        raise authorities.no_certificate(str(broker.ca)) from None
    if broker.ca:  # Python 3.13 wants extensions that a CA made by Mosquitto's manual lacks
        made.verify_flags &= ~ssl.VERIFY_X509_STRICT
    made.sslsocket_class = _Socket
    if broker.cert:
        key = broker.key or broker.cert
        read_file(broker.cert, "client certificate")
        read_file(key, "client key")

        def locked() -> NoReturn:  # without this callback, OpenSSL would prompt on the terminal
            raise BadInput(f"the client key {key} has a passphrase: `openssl pkey` removes it")

        try:
            made.load_cert_chain(broker.cert, key, locked)
        except ssl.SSLError:
            raise BadInput(
                f"{broker.cert} and {key} are not a certificate and its key, in plain PEM"
            ) from None
    return made


def denial(error: OSError, broker: Broker) -> str | None:
    """The cause and the cure, if this is a failure that trying again cannot mend."""
    if isinstance(error, ssl.SSLCertVerificationError):
        cause = f"its certificate is not trusted ({error.verify_message.rstrip('.')})"
        if error.verify_code in _WRONG_NAME:
            return f"{cause}. Use the host name that the certificate was made for"
        if error.verify_code in _UNKNOWN_ISSUER:
            return (
                f"{cause}. Name its CA with ca=FILE in the URL, or SCRIPNET_CA, "
                "or `scripnet join` with a new invitation"
            )
        return cause
    reason = _reason(error)
    words = reason.lower().replace("_", " ")
    if "ALERT" in reason and "INTERNAL_ERROR" not in reason:
        if broker.cert:
            return f"it rejected the client certificate {broker.cert} or the handshake ({words})"
        return f"it seems to want a client certificate ({words}). Give one with {_CLIENT}"
    if reason in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
        return "it does not speak TLS on that port"
    return None


def _reason(error: OSError) -> str:
    return getattr(error, "reason", None) or ""
