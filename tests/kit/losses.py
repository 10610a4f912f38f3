"""Losing chosen letters on their way out of a node."""

from contextlib import contextmanager

from kit.networks import parts


@contextmanager
def losing(node, kind, when=lambda body: True):
    """Gives the list of what was lost. Afterwards the node repeats its questions at once."""
    post, lost = parts(node).post, []
    send = post.send

    def lossy(to, ref, body):
        if isinstance(body, kind) and when(body):
            lost.append(body)
        else:
            send(to, ref, body)

    post.send = lossy
    try:
        yield lost
    finally:
        post.send = send
        post.hurry()
