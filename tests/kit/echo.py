"""A node that sells what a lab's members sell."""

from scripnet.lab.hosts.echo import sell_echo
from scripnet.node import Node


def echo_node(home, broker, report=False):
    sell_echo(node := Node(home, broker, report=report))
    return node
