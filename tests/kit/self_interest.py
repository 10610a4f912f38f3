"""A made-up log, and the rule of self-interest stated plainly, apart from the product's code."""

import math
from collections import Counter
from random import Random

START = 1_700_000_000  # a Unix time


def made_up_log(size=1500, peers=20, seed=1, anyone=0.0):
    """Rows of client, server and time, out of order. Peers are unequal, and come one by one."""
    random, rows, time = Random(seed), [], START
    for row in range(size):
        time += round(random.expovariate(1 / 600))
        names = [f"p{n}" for n in range(min(peers, 3 + 3 * peers * row // size))]
        client = random.choices(names, [3 + n % 5 for n in range(len(names))])[0]
        server = random.choices(names, [3 + n % 3 for n in range(len(names))])[0]
        rows.append((client, None if random.random() < anyone else server, time))
    random.shuffle(rows)
    return rows


def least_ratio(holding, half_life, rate, age, was_asked, asked, could_pay, bought):
    time = age + 10 / rate
    earn = (was_asked + 10) / time
    buy = (asked + 10) / time * (bought + 10) / (could_pay + 10)
    worth, step = 1, 0
    for _ in range(holding + 1):
        step = (math.log(2) / half_life * worth + earn * step) / buy
        worth += step
    return worth


def in_order(rows):
    return [row for row in sorted(rows, key=lambda row: row[2]) if row[0] != row[1]]


def community_rate(rows):
    first, last = {}, {}
    for *names, time in in_order(rows):
        for name in names:
            first.setdefault(name, time)
            last[name] = time
    return len(in_order(rows)) / sum(last[name] - first[name] for name in first)


def replayed(rows, tokens, ratio, half_life):
    """The share served among self-interested peers, and their holdings at the end."""
    holdings, rate = {name: tokens for row in rows for name in row[:2]}, community_rate(rows)
    was_asked, asked, could_pay, bought, first = Counter(), Counter(), Counter(), Counter(), {}
    for client, server, time in in_order(rows):
        first.setdefault(client, time)
        age = time - first.setdefault(server, time)
        asked[client] += 1
        if holdings[client]:
            seen = was_asked[server], asked[server], could_pay[server], bought[server]
            if least_ratio(holdings[server], half_life, rate, age, *seen) <= ratio:
                holdings[client] -= 1
                holdings[server] += 1
                bought[client] += 1
            was_asked[server] += 1
            could_pay[client] += 1
    return bought.total() / asked.total(), holdings
