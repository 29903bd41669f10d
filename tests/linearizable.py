"""Whether the calls that ranks made on one key could have happened one at a time (Herlihy and Wing, 1990).

The search is that of Wing and Gong (1993), and it remembers the states that it has been in.
"""

from typing import Any, NamedTuple

IMPOSSIBLE = object()


class Call(NamedTuple):
    began: int
    ended: int
    name: str
    argument: Any
    result: Any  # None stands for an absent key


def after(value, call):
    """What a key holds after a call, if it held `value` before; IMPOSSIBLE if the call saw something else."""
    name, argument, result = call.name, call.argument, call.result
    if name == "replace":
        return argument
    if name in ("keep", "add", "max"):
        if value is None:
            return argument
        return {"keep": value, "add": value + argument, "max": max(value, argument)}[name]
    if name == "remove":
        return None if result == (value is not None) else IMPOSSIBLE
    if name == "setdefault":
        stored = argument if value is None else value
        return stored if result == (stored, value is None) else IMPOSSIBLE
    if result != value:
        return IMPOSSIBLE
    if name == "find" or value is None:
        return value
    if name == "fetch_add":
        return value + argument
    expected, new = argument
    return new if value == expected else value


def is_linearizable(histories):
    """`histories` has each rank's calls in order. The key is absent at first."""
    start = (0,) * len(histories), None
    seen = {start}
    stack = [start]
    while stack:
        done, value = stack.pop()
        waiting = {rank: calls[done[rank]] for rank, calls in enumerate(histories) if done[rank] < len(calls)}
        if not waiting:
            return True
        first_end = min(call.ended for call in waiting.values())
        for rank, call in waiting.items():
            new_value = after(value, call) if call.began <= first_end else IMPOSSIBLE
            state = (*done[:rank], done[rank] + 1, *done[rank + 1 :]), new_value
            if new_value is not IMPOSSIBLE and state not in seen:
                seen.add(state)
                stack.append(state)
    return False
