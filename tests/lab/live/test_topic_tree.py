from itertools import product

from paho.mqtt.client import topic_matches_sub

from scripnet.lab.live.topic_tree import TopicTree


def names(levels):
    return ["/".join(each) for depth in (1, 2, 3) for each in product(levels, repeat=depth)]


TOPICS = names(["a", "b", ""])
FILTERS = [name for name in names(["a", "b", "", "+", "#"]) if "#" not in name[:-1]]


def tree_of(entries):
    tree = TopicTree()
    for name in entries:
        tree.add(name, name)
    return tree


def test_both_searches_agree_with_paho():
    topics, filters = tree_of(TOPICS), tree_of(FILTERS)
    for topic in TOPICS:
        assert filters.matching(topic) == {f for f in FILTERS if topic_matches_sub(f, topic)}
    for pattern in FILTERS:
        expected = [topic for topic in TOPICS if topic_matches_sub(pattern, topic)]
        assert sorted(topics.matched_by(pattern)) == sorted(expected)


def test_discarding_takes_one_value_and_leaves_no_bare_branch():
    tree = tree_of(TOPICS)
    tree.discard("a/never/added", "a")
    for done, topic in enumerate(TOPICS, 1):
        tree.discard(topic, topic)
        assert set(tree.matched_by("#")) == set(TOPICS[done:])
    assert not tree
