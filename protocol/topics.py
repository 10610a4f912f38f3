"""The names of a network's MQTT topics. Each level is hex or a fixed word, never a user's text."""


class Topics:
    def __init__(self, network: bytes) -> None:
        self.root = f"scripnet/{network.hex()}/"
        self.presences = self.root + "presence/"
        self.frauds = self.root + "fraud/"
        self.seeks = self.root + "seek/"
        self.news = self.root + "news/"
        self.answers = self.root + "found/"
        self.succession = self.root + "succession"
        self.charter = self.root + "charter"

    def grant(self, member: bytes) -> str:
        return f"{self.root}grant/{member.hex()}"

    def settlement(self, member: bytes) -> str:
        return f"{self.root}settlement/{member.hex()}"

    def inbox(self, member: bytes) -> str:
        return f"{self.root}inbox/{member.hex()}"

    def found(self, address: bytes) -> str:
        return self.answers + address.hex()

    def presence(self, member: bytes, witness: bool) -> str:
        """Witnesses have their own branch: every node follows them, and few follow everyone."""
        return f"{self.presences}{'witness' if witness else 'member'}/{member.hex()}"
