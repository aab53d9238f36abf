"""Decides whether a history of concurrent calls could have come from one call at a time.

The search is Wing and Gong's, with Lowe's memory of the configurations already tried. A history is
linearizable exactly if that of each object is, so the objects are searched one by one.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Optional, Union

Result = Union[int, str]
# An object is a few named values. A file's contents are one value; a directory has one an entry.
State = frozenset[tuple[str, int]]

OK = "ok"
# Of a change that failed or was cut off: it took effect before `end`, or it never does.
UNKNOWN = "unknown"


class Call(NamedTuple):
    """`kind` is read, write, create, unlink, rename or rename-noreplace."""

    object: str
    start: float
    end: float
    kind: str
    name: str
    argument: Result  # the value for write and create, and the new name for a rename
    result: Result  # the value read, OK, UNKNOWN, or the name of an errno
    client: str = ""


def _apply(state: State, call: Call) -> tuple[set[Result], State]:
    """The results that are right, and the next state. Of two errors that apply, either is right."""
    values = dict(state)
    errors: set[Result] = set()
    if call.kind not in ("write", "create") and call.name not in values:
        errors.add("ENOENT")
    if (call.kind == "create" and call.name in values
            or call.kind == "rename-noreplace" and call.argument in values):
        errors.add("EEXIST")
    if errors:
        return errors, state
    if call.kind == "read":
        return {values[call.name]}, state
    if call.kind in ("write", "create"):
        values[call.name] = int(call.argument)
    elif call.kind == "unlink":
        del values[call.name]
    else:
        values[str(call.argument)] = values.pop(call.name)
    return {OK}, frozenset(values.items())


def next_states(state: State, call: Call) -> set[State]:
    """Empty if the call's result is impossible in `state`."""
    results, after = _apply(state, call)
    if call.result == UNKNOWN:
        return {state, after}
    return {after} if call.result in results else set()


def _may_go_next(calls: Sequence[Call], first: int, placed: int) -> Iterator[int]:
    """Those unplaced calls that no unplaced call precedes, as distances from `first`."""
    earliest_end = calls[first].end
    for distance in range(len(calls) - first):
        call = calls[first + distance]
        if call.start > earliest_end:
            return
        if not placed >> distance & 1:
            earliest_end = min(earliest_end, call.end)
            yield distance


def _first_impossible(calls: Sequence[Call], initial: State) -> Optional[int]:
    """`calls` are in order of start. Returns the first that no order gets past, if there is one."""
    # A configuration: the first unplaced call, a bit for each placed one from there, and the state.
    pending = [(0, 0, initial)]
    tried = set(pending)
    furthest = 0
    while pending:
        first, placed, state = pending.pop()
        if first == len(calls):
            return None
        furthest = max(furthest, first)
        for distance in _may_go_next(calls, first, placed):
            now_placed = placed | 1 << distance
            run = (now_placed ^ (now_placed + 1)).bit_length() - 1
            for after in next_states(state, calls[first + distance]):
                configuration = (first + run, now_placed >> run, after)
                if configuration not in tried:
                    tried.add(configuration)
                    pending.append(configuration)
    return furthest


def find_violation(history: Iterable[Call], initial: dict[str, State]) -> Optional[str]:
    """Describes where the history stops being linearizable. Objects not in `initial` are empty."""
    by_object = defaultdict(list)
    for call in sorted(history, key=lambda call: call.start):
        by_object[call.object].append(call)
    for name, calls in by_object.items():
        stuck = _first_impossible(calls, initial.get(name, frozenset()))
        if stuck is not None:
            lines = [f"{'>' if index == stuck else ' '} {call}" for index, call in enumerate(calls)]
            return "\n".join([f"no order of the calls on {name} gets past the marked one:",
                              *lines[max(0, stuck - 15):stuck + 15]])
    return None
