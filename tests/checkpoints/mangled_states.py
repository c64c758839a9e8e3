"""A seeded fuzzer for `load_state`. It caps its process's memory, so give it one of its own."""

import io
import json
import pathlib
import random
import re
import resource
import tempfile
import time
import zipfile

import jax
import numpy as np

import jmize
from jmize.tracing.pytree import replace

SPARE_MEMORY = 200 << 20
ODD_VALUES = [None, True, -1, 0, 1, 2**70, 1e300, "", "float64", [], {}, [[2**40], "float32"]]


def members_of(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def packed(members, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def directory_entries(content):
    return [match.start() for match in re.finditer(b"PK\x01\x02", content)]


def flip_bits(content, rng):
    mangled, first = bytearray(content), rng.choice([0, directory_entries(content)[0]])
    for _ in range(rng.choice([1, 1, 2, 20])):
        mangled[rng.randrange(first, len(mangled))] ^= 1 << rng.randrange(8)
    return mangled


def cut(content, rng):
    start, stop = sorted(rng.sample(range(len(content)), 2))
    return rng.choice([content[:stop], content[start:], content[:start] + content[stop:]])


def inflate_a_field(content, rng):
    """A member's compression, two sizes or offset, or the directory's size or offset."""
    entry, end = rng.choice(directory_entries(content)), content.rindex(b"PK\x05\x06")
    places = [[entry + 10], [entry + 20], [entry + 24], [entry + 20, entry + 24], [entry + 42]]
    number = rng.choice([0, 8, 12, 14, len(content), 2**30, 2**31 - 1, 2**32 - 1])
    mangled = bytearray(content)
    for place in rng.choice([*places, [end + 12], [end + 16]]):
        mangled[place : place + 4] = number.to_bytes(4, "little")
    return mangled


def edit_header(content, rng):
    """The checksums are made anew, so only the header's own sense can give it away."""

    def edited(node):
        if not isinstance(node, dict | list) or not node or rng.random() < 0.1:
            return rng.choice(ODD_VALUES)
        items = list(node.items() if isinstance(node, dict) else enumerate(node))
        i, j, choice = rng.randrange(len(items)), rng.randrange(len(items)), rng.random()
        if choice < 0.15:
            del items[i]
        elif choice < 0.45:
            items[i], items[j] = items[j], items[i]
        else:
            items[i] = items[i][0], edited(items[i][1])
        return dict(items) if isinstance(node, dict) else [value for _, value in items]

    members = members_of(content)
    return packed(members | {"header.json": json.dumps(edited(json.loads(members["header.json"])))})


def resize_a_member(content, rng):
    members = members_of(content)
    name = rng.choice(list(members))
    return packed(members | {name: rng.choice([b"", members[name][:-1], members[name] * 2])})


def bombs(content):
    """Small files that expand beyond the cap, and headers that are hard to parse."""
    members = members_of(content)
    for name in ("header.json", "0.bin"):
        buffer = io.BytesIO(packed({key: value for key, value in members.items() if key != name}))
        with (
            zipfile.ZipFile(buffer, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
            archive.open(name, "w") as member,
        ):
            for _ in range(SPARE_MEMORY >> 20):
                member.write(bytes(5 << 18))
        yield (bomb := buffer.getvalue())
        size = directory_entries(bomb)[-1] + 24
        yield bomb[:size] + len(members[name]).to_bytes(4, "little") + bomb[size + 4 :]
    for header in ("[" * 200_000, "9" * 200_000, b"\xff\xfe\x00"):
        yield packed(members | {"header.json": header})


def main(seed, count):
    """Print how many files were refused, and how many gave the saved state."""
    opt = jmize.Optimizer(lambda p: (p["a"] - 1) ** 4 + p["b"] ** 2, "SD")
    like, rng = jax.eval_shape(opt.init, {"a": 0.0, "b": 0.0}), random.Random(seed)
    numbers = np.random.default_rng(seed)
    state = jax.tree.map(lambda a: numbers.integers(0, 99, a.shape).astype(a.dtype), like)
    state = replace(state, _checksum=np.int32(like._frame.checksum))
    with tempfile.TemporaryDirectory() as folder:
        jmize.save_state(path := pathlib.Path(folder, "state"), state)
        jmize.load_state(path, like)
        content, ways = path.read_bytes(), [flip_bits, cut, inflate_a_field, edit_header]
        files = [rng.choice([*ways, resize_a_member])(content, rng) for _ in range(count)]
        files += bombs(content)
        pages = int(pathlib.Path("/proc/self/statm").read_text().split()[0])
        cap = pages * resource.getpagesize() + SPARE_MEMORY
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        refused = 0
        for number, file in enumerate(files):
            path.write_bytes(file)
            start = time.process_time()
            try:
                loaded = jmize.load_state(path, like)
            except ValueError as error:
                assert str(path) in str(error), (number, error)
                refused += 1
            else:
                assert jax.tree.all(jax.tree.map(np.array_equal, loaded, state)), number
            assert time.process_time() - start < 2, number
    print(refused, len(files) - refused)
