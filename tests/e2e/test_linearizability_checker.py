"""The checker rejects what it must, and agrees with trying every order."""

import itertools
import random

import pytest

from linearizability import OK, UNKNOWN, Call, Result, State, find_violation, next_states

INITIAL: State = frozenset({("a", 0)})


def is_linearizable(history: list[Call]) -> bool:
    return find_violation(history, {"x": INITIAL}) is None


def parse(text: str) -> list[Call]:
    """Calls such as "0 5 write a 1 ok", between semicolons. "-" stands for no argument."""
    def value(word: str) -> Result:
        return int(word) if word.isdigit() else word

    return [Call("x", int(start), int(end), kind, name, value(argument), value(result))
            for start, end, kind, name, argument, result in map(str.split, text.split(";"))]


REJECTED = {
    "stale read": "0 1 write a 1 ok; 2 3 read a - 0",
    "value from nowhere": "0 1 read a - 7",
    "read from the future": "0 1 read a - 1; 2 3 write a 1 ok",
    "new, then old": "0 9 write a 1 ok; 1 2 read a - 1; 3 4 read a - 0",
    "two orders of two writes": "0 1 write a 1 ok; 0 1 write a 2 ok; 2 3 read a - 1; "
                                "4 5 read a - 2",
    "cut-off write seen, then lost": "0 9 write a 1 unknown; 1 2 read a - 1; 10 11 read a - 0",
    "cut-off write overwrites later": "0 1 write a 1 unknown; 2 3 write a 2 ok; 4 5 read a - 1",
    "two exclusive creates": "0 5 create b 1 ok; 0 5 create b 2 ok",
    "EEXIST for nothing": "0 1 create b 1 EEXIST",
    "stale absence": "0 1 create b 1 ok; 2 3 read b - ENOENT",
    "two unlinks": "0 5 unlink a - ok; 0 5 unlink a - ok",
    "one file moved twice": "0 5 rename a b ok; 0 5 rename a c ok",
    "both names in a rename": "0 9 rename a b ok; 1 2 read b - 0; 3 4 read a - 0",
    "neither name in a rename": "0 9 rename a b ok; 1 2 read a - ENOENT; 3 4 read b - ENOENT",
    "half a cut-off rename": "0 1 rename a b unknown; 2 3 read a - ENOENT; 2 3 read b - ENOENT",
    "replaced in spite of the flag": "0 1 create b 1 ok; 2 3 rename-noreplace a b ok",
    "an error that no state explains": "0 1 read a - EIO",
}

ACCEPTED = {
    "old, then new": "0 9 write a 1 ok; 1 2 read a - 0; 3 4 read a - 1",
    "later start goes first": "0 9 write a 1 ok; 1 2 write a 2 ok; 10 11 read a - 1",
    "cut-off write happened": "0 1 write a 1 unknown; 2 3 read a - 1",
    "cut-off write did not": "0 1 write a 1 unknown; 2 3 read a - 0",
    "one create wins": "0 5 create b 1 EEXIST; 1 5 create b 2 ok; 6 7 read b - 2",
    "rename replaces": "0 1 create b 1 ok; 2 3 rename b a ok; 4 5 read a - 1; 4 5 read b - ENOENT",
}


@pytest.mark.parametrize("case", REJECTED)
def test_rejects(case: str) -> None:
    assert not is_linearizable(parse(REJECTED[case]))


@pytest.mark.parametrize("case", ACCEPTED)
def test_accepts(case: str) -> None:
    assert is_linearizable(parse(ACCEPTED[case]))


def test_finds_one_stale_read_among_many_overlapping_calls() -> None:
    history = []
    for value in range(1, 400):
        history += [Call("x", 2 * value - 3, 2 * value + 3, "write", "a", value, OK),
                    Call("x", 2 * value - 2, 2 * value + 4, "read", "a", "", value),
                    Call("y", value, value, "read", "a", "", "ENOENT")]
    assert is_linearizable(history)
    assert not is_linearizable([*history, Call("x", 600, 601, "read", "a", "", 290)])


def some_order_works(history: list[Call]) -> bool:
    for order in itertools.permutations(history):
        if all(one.start <= later.end for one, later in itertools.combinations(order, 2)):
            states = {INITIAL}
            for call in order:
                states = {after for state in states for after in next_states(state, call)}
            if states:
                return True
    return False


def test_agrees_with_trying_every_order() -> None:
    pick = random.Random(1)
    shapes: list[tuple[str, str, Result, Result]] = [
        ("read", "a", "", 0), ("read", "a", "", 1), ("read", "b", "", "ENOENT"),
        ("write", "a", 1, OK), ("write", "a", 0, UNKNOWN), ("create", "b", 1, OK),
        ("rename", "b", "a", OK), ("rename", "a", "b", UNKNOWN), ("unlink", "b", "", OK)]
    verdicts = []
    for _ in range(1500):
        history = [Call("x", start, start + pick.randrange(6), *pick.choice(shapes))
                   for start in pick.choices(range(10), k=5)]
        verdicts.append(is_linearizable(history))
        assert verdicts[-1] == some_order_works(history), history
    assert min(verdicts.count(True), verdicts.count(False)) > 200
