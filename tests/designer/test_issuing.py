import stat

import pytest

from scripnet.designer.issuance import even_holdings, issue
from scripnet.node import BadInput, ScripnetError
from scripnet.node.storage.home import Home


def test_every_member_gets_a_valid_home_and_every_token_one_owner(tmp_path):
    network = issue(tmp_path / "net", ["ada", "bob", "Zoë"], even_holdings(3, 7), 4)
    grants = [Home(tmp_path / "net/peers" / name).grant for name in ("ada", "bob", "Zoë")]
    assert [[token.serial for token in g.tokens] for g in grants] == [[0, 1, 2], [3, 4], [5, 6]]
    assert (network.charter.threshold, network.charter.committee, network.faulty) == (4, 3, 0)


def test_secrets_are_readable_by_their_owner_only(tmp_path):
    issue(tmp_path, ["ada", "bob"], [1, 1], 1)
    for secret in ("designer.key", "peers/ada/key", "peers/ada"):
        assert stat.S_IMODE((tmp_path / secret).stat().st_mode) & 0o077 == 0


def test_a_network_is_never_overwritten(tmp_path):
    issue(tmp_path, ["ada", "bob"], [1, 1], 1)
    before = (tmp_path / "charter").read_bytes()
    with pytest.raises(ScripnetError, match="never overwrites"):
        issue(tmp_path, ["ada", "bob"], [1, 1], 1)
    assert (tmp_path / "charter").read_bytes() == before


@pytest.mark.parametrize("name", ["", "../up", "a\\b", ".", "NUL", "x" * 65, "a\nb", "ADA"])
def test_an_unsafe_or_repeated_name_writes_nothing(tmp_path, name):
    with pytest.raises(BadInput, match="name"):
        issue(tmp_path / "net", ["ada", name], [1, 1], 1)
    assert list(tmp_path.iterdir()) == []
