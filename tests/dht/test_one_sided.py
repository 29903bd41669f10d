"""One-sided writes, strings and the dict's syntax against Python's dict; room, growing and shrinking."""

import itertools
import operator
import os
import pickle
import random
import time
from functools import partial

import numpy as np
import pytest

from contigo import ContigoError, TableFull, UsageError
from harness import TINY, barrier, everyone, on_ranks

TRANSPORTS = ("auto", "mpi")
COMBINE = {"replace": lambda a, b: b, "keep": lambda a, b: a, "add": operator.add, "min": min, "or": operator.or_}
NUMBERS = [0, 1, 2**63, 2**64 - 1, *range(1000, 1400)]
WORDS = ["", "\0", "a", "a\0", "clé", "🧬" * 99, *(f"{number:0{number % 20}}" for number in range(1000, 1400))]


def random_value(chance, dtype):
    if dtype == "i8":
        return chance.randrange(-99, 99)
    return chance.randbytes(chance.choice([0, 1, 15, 16, 17, 300, 2000]))


def apply_to_dict(model, action, keys, values):
    """What each entry of a call returns."""
    results = []
    for key, value in zip(keys, values, strict=True):
        there = key in model
        if action == "remove":
            results.append(model.pop(key, None) is not None)
        elif action == "setdefault":
            results.append((model.setdefault(key, value), not there))
        elif action == "fetch_add":
            results.append((model.get(key, 0), there))
            if there:
                model[key] += value
        else:
            model[key] = COMBINE[action](model[key], value) if there else value
    return results


def apply_to_table(table, action, keys, values):
    if action == "remove":
        return table.remove(keys).tolist()
    if action in COMBINE:
        table.put(keys, values, combine=action)
        return []
    first, second = getattr(table, action)(keys, values)
    return list(zip(first.tolist(), second.tolist(), strict=True))


def follow_a_dict(comm, steps):
    """All ranks draw all calls. They take turns to make the one-sided ones."""
    from contigo.dht import HashMap

    for transport, (key, pool), value in itertools.product(TRANSPORTS, [("u8", NUMBERS), (str, WORDS)], ["i8", bytes]):
        chance = random.Random(comm.size)
        model = {}
        combiners = list(COMBINE) if value == "i8" else ["replace", "keep"]
        actions = [*combiners, "replace", "remove", "remove", "setdefault", *(["fetch_add"] * (value == "i8"))]
        with HashMap(comm, key, value, capacity=len(pool), transport=transport) as table:
            for step in range(steps):
                keys = chance.choices(pool[: chance.choice([8, len(pool)])], k=chance.choice([0, 1, 3, 200]))
                values = [random_value(chance, value) for _ in keys]
                action = chance.choice(actions)
                size = len(model)
                expected = apply_to_dict(model, action, keys, values)
                share = slice(len(keys) * comm.rank // comm.size, len(keys) * (comm.rank + 1) // comm.size)
                if step % 4 == 0 and action in COMBINE:
                    table.insert(keys[share], values[share], combine=action)
                elif step % 4 == 0 and action == "remove":
                    assert table.erase(keys[share]) == size - len(model)
                elif step % comm.size == comm.rank:
                    assert apply_to_table(table, action, keys, values) == expected
                barrier(comm)  # not the table's own: a call that has returned is visible to all

                asked = pool if step % 3 == 0 else pool[:6]
                stored, found = table.find(asked)
                assert stored.tolist() == [model.get(key, 0 if value == "i8" else b"") for key in asked]
                assert found.tolist() == [key in model for key in asked]
                assert table.size() == len(model)
            assert dict(everyone(comm, zip(*(column.tolist() for column in table.items()), strict=True))) == model


@pytest.mark.smoke
@pytest.mark.kernels
@pytest.mark.pt2pt
@on_ranks(3, slow=[1, (2, "tcp")])
def test_writes_follow_a_dict(comm, tmp):
    follow_a_dict(comm, 30)


@pytest.mark.kernels
@on_ranks(2, tuning=f"{TINY},round_bytes=256,string_hash_mask=127")
def test_writes_follow_a_dict_with_tiny_transfers_and_colliding_hashes(comm, tmp):
    follow_a_dict(comm, 9)


@pytest.mark.kernels
@on_ranks(2)
def test_sparse_batches_in_a_crowded_table(comm, tmp):
    """Few keys for each segment take short stretches, and a long cluster sends them on to the whole segment."""
    from contigo.dht import HashMap

    chance = np.random.default_rng(5)
    for value in ("i8", ("i8", 40)):
        with HashMap(comm, "i8", value, capacity=9000, transport="mpi") as table:
            present = np.arange(13_000) < table.capacity
            table.insert(np.flatnonzero(present)[comm.rank :: 2], np.ones((), value))
            for step in range(120):
                keys = chance.choice(len(present), 25, replace=False)
                if step % 2 == comm.rank:
                    assert table.remove(keys[:12]).tolist() == present[keys[:12]].tolist()
                    table.put(keys[12:], np.ones((), value))
                present[keys] = np.arange(25) >= 12
                barrier(comm)
            assert (table.contains(np.arange(len(present))) == present).all()


@pytest.mark.kernels
@on_ranks(1)
def test_combiners_agree_with_numpy(comm, tmp):
    from contigo.dht import HashMap

    chance = np.random.default_rng(3)
    keys = chance.integers(0, 1500, 4000)
    distinct, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    later = np.delete(np.arange(len(keys)), firsts)
    ufuncs = {"add": np.add, "min": np.minimum, "max": np.maximum, "or": np.bitwise_or}
    dtypes = {"add": "bBhHiIlLefdgFDm", "min": "?bBhHiIlLefdgmM", "max": "?bBhHiIlLefdgmM", "or": "?bBhHiIlL"}
    for name, codes in dtypes.items():
        for code in codes:
            dtype = np.dtype(f"{code}8[s]" if code in "mM" else code)
            source = np.dtype({"?": "u1", "g": "f8"}.get(code, dtype))
            values = np.frombuffer(chance.bytes(3 * len(keys) * source.itemsize), source).reshape(-1, 3).copy()
            with np.errstate(all="ignore"):
                values = values > 200 if code == "?" else values.astype(dtype)
                if code in "mM":
                    values[::50] = "NaT"
                expected = values[firsts]
                ufuncs[name].at(expected, groups[later], values[later])
            records = np.zeros(len(keys), [("odd", "u1"), ("numbers", dtype, 3)])
            records["numbers"] = values
            with HashMap(comm, "i8", records.dtype, capacity=len(distinct)) as table:
                table.put(keys, records, combine=name)
                assert np.array_equal(table.find(distinct)[0]["numbers"], expected, equal_nan=True), (name, dtype)


@on_ranks(2)
def test_it_feels_like_a_dict(comm, tmp):
    from contigo.dht import HashMap
    from contigo.dht.single_keys import _RARE_WORD

    point = np.dtype([("x", "f4"), ("n", "u2")])
    cases = [
        ("u8", "i8", 2**64 - 1 - comm.rank, -7),
        ("f8", "?", comm.rank / 4, True),
        ("U3", "f4", "ab"[comm.rank], 0.5),
    ]
    cases += [(str, bytes, "clé" * comm.rank, b"\0" * 5000), (bytes, str, bytes(comm.rank), "")]
    cases += [("i8", "u8", -1 - comm.rank, 2**64 - 1), (">i8", "u8", comm.rank, _RARE_WORD)]
    cases += [(point, point, (0.5, comm.rank), np.array((2, 3), point)[()])]
    for transport, (key_type, value_type, key, value) in itertools.product(TRANSPORTS, cases):
        with HashMap(comm, key_type, value_type, transport=transport) as table:
            assert key not in table and table.get(key) is None and table.get(key, 9) == 9
            table[key] = value
            assert key in table and table[key] == table.get(key, 9) == value and type(table[key]) is type(value)
            assert table.find([key])[0][0] == value and table.size() == comm.size
            del table[key]
            for call in (table.__getitem__, table.__delitem__):
                with pytest.raises(KeyError) as error:
                    call(key)
                assert error.value.args == (key,)

    with HashMap(comm, "u8", "i8") as table:
        table[2**64 - 1] = 1
        assert -1 not in table and 2**65 - 1 not in table
        for key, value in [(-1, 0), (0, 2**63), (0, 0.5)]:
            with pytest.raises(UsageError):
                table[key] = value

    with HashMap(comm, str, "i8", capacity=5000) as table:
        assert (
            repr(table)
            == f"<HashMap key=str, value=int64, capacity {table.capacity:,}, on 2 ranks through shared memory>"
        )
        with pytest.raises(TypeError, match="not iterable"):
            list(table)
        with pytest.raises(UsageError):
            table["half"] = 0.5
    assert repr(table) == "<HashMap key=str, value=int64, freed>"
    for call in (lambda: table["a"], lambda: table.put(["a"], 1), lambda: table.__setitem__("a", 1)):
        with pytest.raises(UsageError, match="freed"):
            call()


@on_ranks(2)
def test_keys_that_cannot_be_stored_are_absent(comm, tmp):
    from contigo.dht import HashMap, MultiMap, SortedMap

    asked = ["abc", "ab", "abd"]
    for kind in (HashMap, SortedMap, MultiMap):
        with kind(comm, "U2", "i8") as table:
            table.insert(["ab"][comm.rank :], 5)
            assert table.contains(asked).tolist() == [False, True, False]
            assert table.find(asked)[0].tolist() == ([5] if kind is MultiMap else [0, 5, 0])
            assert table.erase(["abc"]) == 0
    with HashMap(comm, "u1", "i8") as table, HashMap(comm, "u1", str) as strings:
        table[comm.rank] = 4
        strings[comm.rank] = "four"
        asked = [256 + comm.rank, comm.rank, -1]
        assert strings.find(asked)[0].tolist() == ["", "four", ""]
        assert table.fetch_add(asked, [1, 2, 3])[0].tolist() == [0, 4, 0]
        assert table[comm.rank] == 6 and 256 + comm.rank not in table
        assert table.remove(asked).tolist() == [False, True, False]


@on_ranks(1, 3)
def test_the_stated_capacity_holds_and_costs_little(comm, tmp):
    from contigo.dht import HashMap

    for capacity in (0, 1, 7, 300, 1024, 50_000):
        keys = np.arange(capacity, dtype="u8") << np.uint64(32)
        with HashMap(comm, capacity=capacity) as table:
            table.put(keys[comm.rank :: comm.size], 1)
            assert table.size() == capacity <= table.capacity
            assert capacity < 1024 or comm.size * len(table._storage.layout.part.window.local) <= 2.2 * 16 * capacity

            # Keys that come in one table's order must not crowd together in another.
            in_order = everyone(comm, table.items()[0][: capacity // 10].tolist())
            with HashMap(comm, capacity=len(in_order)) as other:
                other.put(in_order, 1)

    for transport in TRANSPORTS:
        with HashMap(comm, str, bytes, transport=transport) as table:
            table.put([f"{number}" for number in range(comm.rank, 1023, comm.size)], b"")
            table["one long value"] = bytes(1 << 20) if comm.rank == 0 else b""
            assert table.size() == 1024


@pytest.mark.kernels
@on_ranks(1, 2)
def test_a_full_table_says_what_went_in_and_stays_usable(comm, tmp):
    from contigo.dht import HashMap

    numbers = list(range(comm.rank, 3000, comm.size))
    long_values = [bytes([number % 256]) * 100_000 for number in numbers[:120]]
    cases = [("i8", numbers, "capacity is"), (bytes, long_values, "bytes of strings")]
    for transport, (dtype, values, cause) in itertools.product(TRANSPORTS, cases):
        keys = numbers[: len(values)]
        with HashMap(comm, "i8", dtype, capacity=600, transport=transport) as table:
            table.insert(keys[:1], values[:1])  # another rank may take all the rest
            with pytest.raises(TableFull, match=cause) as error:
                table.put(keys, values, combine="keep")
            stored = pickle.loads(pickle.dumps(error.value)).stored
            assert isinstance(error.value, ContigoError) and stored.dtype == bool and stored.any()
            assert table.contains(keys).tolist() == stored.tolist()
            assert table.size() == sum(everyone(comm, stored))

            there, refused = (keys[index] for index in (stored.argmax(), stored.argmin()))
            assert table.setdefault([there], values[:1])[0][0] == values[stored.argmax()]  # that needs no room
            with pytest.raises(TableFull):
                table[refused] = values[0]
            with pytest.raises(TableFull) as error:
                table.setdefault([there, refused], values[:2])
            assert error.value.stored.tolist() == [True, False]

            table.reserve(3000, string_bytes=30_000_000)
            table.put(keys, values)
            assert table.find(keys)[0].tolist() == values


@pytest.mark.kernels
@on_ranks(2)
def test_replaced_strings_give_their_room_back(comm, tmp):
    from contigo.dht import HashMap

    chance = random.Random(comm.rank)
    for transport in TRANSPORTS:
        with HashMap(comm, str, bytes, transport=transport) as table:
            keys = [f"{comm.rank} {number}" for number in range(100)]
            for _ in range(40):  # 20 MB in all, of which 1 MB is there at any time
                table.put(keys, [bytes(chance.randrange(10_000)) for _ in keys])
            table.put(keys[:1] * 300, [bytes(30_000 + size) for size in range(300)])
            assert len(table[keys[0]]) == 30_299
            table[keys[1]] = long_value = chance.randbytes(400_000)  # the holes have not spread everywhere
            assert table[keys[1]] == long_value


@pytest.mark.kernels
@on_ranks(2, slow=[1, 3])
def test_tables_grow_and_give_memory_back(comm, tmp):
    from contigo.dht import HashMap

    def memory(table):
        layout = table._storage.layout
        return sum(len(owner.window.local) for owner in (layout.part, layout.heap) if owner is not None)

    keys = np.arange(comm.rank, 40_000, comm.size)
    texts = np.array([f"{key:1500}" for key in keys], object)
    for transport, (dtype, values) in itertools.product(TRANSPORTS, [("i8", keys), (str, texts)]):
        with HashMap(comm, "i8", dtype, transport=transport) as table:
            for part in np.array_split(np.arange(len(keys)), 3):
                table.insert(keys[part], values[part])
            full = memory(table)
            assert table.capacity >= table.size() == 40_000
            table.remove(keys[100:])
            assert table.size() == 100 * comm.size and memory(table) < full / 8
            assert (table.find(keys[:100])[0] == values[:100]).all()

            table.reserve(40_000)
            reserved = memory(table)
            assert table.erase(keys) == 100 * comm.size and memory(table) == reserved and table.capacity >= 40_000
            table.reserve(0)
            assert memory(table) < reserved / 2


@pytest.mark.smoke
@on_ranks(2)
def test_a_large_table_is_the_same_through_huge_pages(comm, tmp):
    from contigo.dht import HashMap

    keys = np.arange(200_000)
    with HashMap(comm, capacity=2_000_000) as table:
        table.put(keys[comm.rank :: 2], keys[comm.rank :: 2])
        assert table.size() == len(keys) and (table.find(keys)[0] == keys).all()
        table.reserve(0)
        assert table.capacity < 2_000_000 and (table.find(keys)[0] == keys).all()


@on_ranks(2)
def test_an_insert_that_cannot_grow_leaves_the_table_as_it_was(comm, tmp):
    from contigo.dht import HashMap, MultiMap, SortedMap

    statvfs = os.statvfs

    def with_little_shared_memory(windows, call):
        """There is room for so many more windows."""
        asked = itertools.count()
        os.statvfs = lambda path: statvfs(path) if next(asked) < windows else os.statvfs_result([1, 1, 1] + [0] * 7)
        with pytest.raises(ContigoError, match="/dev/shm has 0 MB free"):
            call()
        os.statvfs = statvfs

    def contents(table):
        return sorted(everyone(comm, zip(*(column.tolist() for column in table.items()), strict=True)))

    for key, value, combine in [("S4", "i8", "add"), ("S4", "i8", "replace"), (bytes, str, "replace")]:
        old, new = (1, 2) if value == "i8" else ("old", "new")
        keys = [b"%d" % number for number in range(4000)]
        for count in (20, 4000):  # the table finds out as the entries go in; or it knows beforehand
            with HashMap(comm, key, value, capacity=300) as table:
                table.insert(keys[:10], old)
                with pytest.raises(TableFull):
                    table.put(keys[:1000], old)
                table.remove(keys[:3])
                before = contents(table)
                if count == 20:
                    table._storage.grow_part = lambda keys: None
                batch = keys[:20] * 2 + keys[-count:]
                with_little_shared_memory(0, partial(table.insert, batch, new, combine=combine))
                assert contents(table) == before and table.size() == len(before)
                table.insert(batch, new)
                assert table.find(batch)[0].tolist() == [new] * len(batch)

    for kind, windows in [(SortedMap, 0), (MultiMap, 0), (MultiMap, 1)]:
        with kind(comm) as table:
            table.insert([comm.rank], 7)
            with_little_shared_memory(windows, partial(table.insert, [5, 6], 8))
            assert contents(table) == [(0, 7), (1, 7)] and table.find([1, 5])[0].tolist()[0] == 7


@on_ranks(2, tuning="string_hash_mask=1")
def test_keys_with_one_hash_do_not_grow_the_table_for_ever(comm, tmp):
    from contigo.dht import HashMap

    with HashMap(comm, str) as table:
        with pytest.raises(ContigoError, match="the same hash"):
            table.insert([f"{number}" for number in range(600)], 1)
        assert table.size() == 0


@on_ranks(3)
def test_strings_are_saved_as_arrow_strings(comm, tmp):
    import pyarrow as pa
    import pyarrow.parquet as pq

    from contigo.dht import HashMap, SortedMap

    entries = {word: word.encode() * 50 for word in WORDS}
    with HashMap(comm, str, bytes) as table:
        table.insert(entries.keys(), entries.values())
        assert table.filter(lambda keys, values: keys != "a") == 1
        del entries["a"]
        table.save(tmp / "t.parquet")
        with HashMap.from_arrow(comm, table.to_arrow()) as copy:
            assert (copy.key_dtype, copy.value_dtype, copy.size()) == (str, bytes, len(entries))
    saved = pq.read_table(tmp / "t.parquet")
    assert saved.schema.types == [pa.string(), pa.binary()]
    assert dict(zip(*saved.to_pydict().values(), strict=True)) == entries
    with HashMap.load(comm.Split(comm.rank // 2), tmp / "t.parquet", capacity=9999, transport="mpi") as table:
        assert table.find(list(entries))[0].tolist() == list(entries.values()) and table.capacity >= 9999
    with pytest.raises(UsageError, match="fixed size"):
        SortedMap(comm, str)


@on_ranks(2)
def test_arguments_that_are_wrong_or_differ_are_refused_on_all_ranks(comm, tmp):
    from contigo.dht import HashMap

    for message, options in [
        ("capacity must be a whole number", {"capacity": -comm.rank}),
        ("capacity must be a whole number", {"capacity": "many"}),
        ("transport must be", {"transport": "tcp"}),
        ("different collective calls", {"capacity": 10 + comm.rank}),
        ("different collective calls", {"transport": TRANSPORTS[comm.rank]}),
    ]:
        with pytest.raises(UsageError, match=message):
            HashMap(comm, **options)
    with HashMap(comm, "u8", str) as table:
        with pytest.raises(UsageError, match="different collective calls"):
            table.reserve(comm.rank)
        with pytest.raises(UsageError, match="cannot be combined by 'add'"):
            table.put([1], "a", combine="add")
        with pytest.raises(UsageError, match="different"):
            table.save(tmp / f"{comm.rank}.parquet")
        for message, keys in [("MB", 2**38), ("600 billion", 2**48)]:
            with pytest.raises(ContigoError, match=message):
                table.reserve(keys)
        for name in "01":
            table.save(tmp / f"{name}.parquet")
    with pytest.raises(UsageError, match="different"):
        HashMap.load(comm, tmp / f"{comm.rank}.parquet")


@pytest.mark.smoke
@on_ranks(2)
def test_writes_complete_while_the_owner_sleeps(comm, tmp):
    from contigo.dht import HashMap

    words = [f"{number}" for number in range(500)]
    for transport in TRANSPORTS:
        asleep, written = tmp / f"asleep {transport}", tmp / f"written {transport}"
        with HashMap(comm, str, str, transport=transport) as table:
            if comm.rank == 0:
                while not asleep.exists():
                    comm.Iprobe()
                table.put(words, words)
                assert table.remove(words[:100]).all() and table.find(words[100:])[0].tolist() == words[100:]
                written.touch()
            else:
                asleep.touch()
                while not written.exists():  # no call into MPI
                    time.sleep(0.01)
            assert table.size() == 400
