"""Random changes, each both as Redis commands and as the state that they must give."""

import math
from collections.abc import Callable
from random import Random

from soak.state import VERSION_KEY, State, Value

# A command's name, its key, and its other arguments.
Command = tuple[str, bytes, *tuple[bytes | int | str, ...]]
Change = tuple[Command, Value]

MAX_ITEMS = 24
# The daemon cuts values into chunks of 16 to 64 KiB.
LARGE_BYTES = 80_000
# It reads collections in pieces of 4,096 elements.
LONG_ITEMS = 4_500
SCORES = (math.inf, -math.inf, 0.1, -1e-300, 2.0**53)


def _bytes(random: Random) -> bytes:
    return random.randbytes(random.choice((0, 3, 20, 20, 90, 700)))


def _member(random: Random) -> bytes:
    """Redis stores collections of integers in another encoding."""
    number = random.randrange(MAX_ITEMS)
    return b"%d" % number if number % 4 else b"\x00\xfe%d" % number


def _string(random: Random, key: bytes, old: Value) -> Change:
    data = _bytes(random)
    return ("SET", key, data), Value.of("string", [data])


def _list(random: Random, key: bytes, old: Value) -> Change:
    if len(old.items) >= MAX_ITEMS:
        return ("LPOP", key, 5), Value.of("list", old.items[5:])
    item = _bytes(random)
    return ("RPUSH", key, item), Value.of("list", [*old.items, item])


def _set(random: Random, key: bytes, old: Value) -> Change:
    member = _member(random)
    return ("SREM" if member in old.items else "SADD", key, member), Value.of("set", set(old.items) ^ {member})


def _hash(random: Random, key: bytes, old: Value) -> Change:
    fields, field = dict(old.items), _member(random)
    if random.random() < 0.3:
        fields.pop(field, None)
        return ("HDEL", key, field), Value.of("hash", fields.items())
    fields[field] = _bytes(random)
    return ("HSET", key, field, fields[field]), Value.of("hash", fields.items())


def _zset(random: Random, key: bytes, old: Value) -> Change:
    scores, member = dict(old.items), _member(random)
    if random.random() < 0.3:
        scores.pop(member, None)
        return ("ZREM", key, member), Value.of("zset", scores.items())
    scores[member] = random.choice((*SCORES, random.uniform(-1e6, 1e6)))
    return ("ZADD", key, repr(scores[member]), member), Value.of("zset", scores.items())


def _transcript(random: Random, key: bytes, old: Value) -> Change:
    if not old.items or len(old.items[0]) > 2 * LARGE_BYTES:
        data = random.randbytes(LARGE_BYTES // 2).hex().encode()
        return ("SET", key, data), Value.of("string", [data])
    data = random.randbytes(2_000)
    return ("APPEND", key, data), Value.of("string", [old.items[0] + data])


def _long_list(random: Random, key: bytes, old: Value) -> Change:
    if not old.items:
        items = [random.randbytes(4) for _ in range(LONG_ITEMS)]
        return ("RPUSH", key, *items), Value.of("list", items)
    items, index = list(old.items), random.randrange(LONG_ITEMS)
    items[index] = random.randbytes(4)
    return ("LSET", key, index, items[index]), Value.of("list", items)


CHANGES: dict[str, Callable[[Random, bytes, Value], Change]] = {
    "string": _string,
    "list": _list,
    "set": _set,
    "hash": _hash,
    "zset": _zset,
}
SMALL_KEYS = [b"key:%d" % number for number in range(14)] + [b"\xff\x00 not text", b"*"]


def mutate(random: Random, before: State, version: int) -> tuple[list[Command], State]:
    """Changes several keys and the version counter. A key that was deleted may come back with another type."""
    stamp = b"%d" % version
    commands: list[Command] = [("SET", VERSION_KEY, stamp)]
    after = {**before, VERSION_KEY: Value.of("string", [stamp])}
    changes = []
    for key in random.sample(SMALL_KEYS, random.randint(2, 5)):
        old = before.get(key) or Value(random.choice(list(CHANGES)), ())
        deleted: Change = ("DEL", key), Value(old.type, ())
        changes.append(deleted if random.random() < 0.04 else CHANGES[old.type](random, key, old))
    for key, change, chance in ((b"transcript", _transcript, 0.1), (b"long", _long_list, 0.01)):
        if random.random() < chance:
            changes.append(change(random, key, before.get(key, Value("none", ()))))
    for command, value in changes:
        commands.append(command)
        after[command[1]] = value
    return commands, {key: value for key, value in after.items() if value.items}
