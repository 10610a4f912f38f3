"""File sharing on top of trades: a piece of a file is a service that the client can check."""
