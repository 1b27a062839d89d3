"""Small random damage to good inputs, which reaches deeper than random bytes do."""

import copy

PIECES = [
    *(bytes([each]) for each in b"\"'{}[],;:\t\n\r \\\0\xff\x1f*&!|>#-.?%~0"),
    *(
        each.encode()
        for each in ("\ufeff", "\xa0", "\u2028", "²", "٣", "😀", "\\ud83d", "NaN", "null", "sep=;\n")
    ),
    *(b"1e999", b"-1", b"9" * 5000, b"[" * 3000, b'{"a":' * 400, b"a" * 300, b"&a ", b"*a", b"---\n", b'""'),
]
VALUES = [None, True, False, 0, -1, 1, 2, 0.5, 10**30, float("nan"), float("inf"), [], {}, [[]], [{}], [None]]
VALUES += [
    "",
    " ",
    "a",
    "0",
    "null",
    "[1",
    "[{}]",
    '{"a": 1}',
    "{1, 2}",
    "\ud83d",
    "\0",
    "~x",
    "..",
    "x" * 300,
]


def damaged(data, generator):
    data = bytearray(data)
    for _ in range(generator.choice([1, 1, 1, 2, 4])):
        at, length = generator.randrange(len(data) + 1), generator.choice([0, 1, 1, 4, 30])
        start = generator.randrange(len(data) + 1)
        choices = [b"", generator.choice(PIECES), generator.randbytes(length), data[start : start + 40]]
        data[at : at + length] = generator.choice(choices)
    return bytes(data[: generator.randrange(len(data) + 1)] if generator.random() < 0.05 else data)


def reshaped(tree, generator, names=(), values=()):
    """A copy of nested dicts and lists, with entries dropped, renamed, added or given other values."""
    tree = copy.deepcopy(tree)
    for _ in range(generator.choice([1, 1, 2, 3])):
        if not (places := list(_places(tree))):
            break
        (parent, key), (other, other_key) = generator.choice(places), generator.choice(places)
        value = copy.deepcopy(
            generator.choice([*generator.choices([*VALUES, *values], k=3), other[other_key]])
        )
        action = generator.randrange(5)
        if action == 0:
            del parent[key]
        elif action <= 2 and isinstance(parent, dict):
            parent[generator.choice([*names, str(other_key)])] = parent.pop(key) if action == 1 else value
        else:
            parent[key] = value
    return tree


def _places(tree):
    if isinstance(tree, dict | list):
        for key in tree if isinstance(tree, dict) else range(len(tree)):
            yield tree, key
            yield from _places(tree[key])
