import io
import pickle
import subprocess
import sys

import msgspec
import pytest

from scripnet.lab.hosts import pipes, processes
from scripnet.lab.hosts.orders import Fault, News

CHILD = """
import threading
from scripnet.lab.hosts import pipes
def answer(number):
    print("not for the parent")
    pipes.write(parent, pipes.encode(number + 1))
ready = threading.Event()
parent = pipes.listen_to_parent(int, lambda number: ready.wait() and answer(number))
ready.set()
threading.Event().wait()
"""


def test_half_a_line_from_a_dying_process_is_dropped():
    line = pipes.encode(fault := Fault(3, "two\nlines"))
    assert list(pipes.read(io.BytesIO(line + line[:-5]), News)) == [fault]


@pytest.mark.parametrize("wrap", [pipes.encode, lambda data: data + b"\n"])
def test_a_pickle_is_no_news(wrap):
    with pytest.raises(msgspec.DecodeError):
        next(pipes.read(io.BytesIO(wrap(pickle.dumps(Fault(3, "what")))), News))


@pytest.mark.parametrize(("last", "code"), [(b"", 0), (b'"half', 0), (b'"text"\n', 1)])
def test_a_child_exits_when_its_parents_messages_end(last, code):
    with processes.child([sys.executable, "-c", CHILD], subprocess.PIPE) as child, child.stderr:
        pipes.write(child.stdin, pipes.encode(1), last)
        processes.dismiss(child)
        assert child.wait(30) == code
        assert list(pipes.read(child.stdout, int)) == [2]
        assert (b"Expected `int`" in child.stderr.read()) == bool(code)
