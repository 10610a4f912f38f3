"""Real nodes for a lab: their hosts, their lines and a broker.

A host runs one or more of the lab's nodes. It is a child process, a container, or on the virtual
clock a plain object. The lab sends it orders, and it sends back news: answers to the orders, and
reports of what its nodes did.
"""
