"""The idempotency keys that the memory store remembers for one sketch."""

import struct
from collections import deque
from typing import NamedTuple

from midstream.stores.base import KEY_LIFETIME, Key, Outcome

# A record is: key digest | fingerprint | expiry u64 | rejected positions, u32 each | from version 2 and only if
# any write was late, their count plus `_LATE`, u32. Records are bytes because the garbage collector need not visit
# them, and a snapshot takes them as they are.
_HEAD = struct.Struct("<16s16sQ")
_LATE = 1 << 31
# What Python spends on a record beside its own bytes.
_OVERHEAD = 160


class Receipt(NamedTuple):
    """What a record says."""

    key: Key
    expiry: int
    outcome: Outcome


def decode_record(record: bytes) -> Receipt:
    _check(record)
    digest, fingerprint, expiry = _HEAD.unpack_from(record)
    rejected = [position for (position,) in struct.iter_unpack("<I", record[_HEAD.size :])]
    late = rejected.pop() - _LATE if rejected and rejected[-1] >= _LATE else 0
    return Receipt(Key(digest, fingerprint), expiry, Outcome(rejected, True, late))


def _check(record: bytes) -> None:
    if len(record) < _HEAD.size or len(record) % 4:
        raise ValueError("the record of an idempotency key is malformed")


class Keys:
    def __init__(self) -> None:
        self.records: deque[bytes] = deque()
        self.memory = 0
        self._by_digest: dict[bytes, bytes] = {}

    def find(self, key: Key, now: int) -> tuple[bytes, Outcome] | None:
        """The fingerprint and the outcome of the first request under `key`."""
        record = self._by_digest.get(key.digest)
        if record is None:
            return None
        first = decode_record(record)
        return (first.key.fingerprint, first.outcome) if now <= first.expiry else None

    def remember(self, key: Key, outcome: Outcome, now: int) -> None:
        numbers = [*outcome.rejected, _LATE + outcome.late] if outcome.late else outcome.rejected
        self.restore(_HEAD.pack(*key, now + KEY_LIFETIME) + struct.pack(f"<{len(numbers)}I", *numbers))

    def restore(self, record: bytes) -> None:
        _check(record)
        self.records.append(record)
        self._by_digest[record[:16]] = record
        self.memory += len(record) + _OVERHEAD

    def forget_expired(self, now: int, most: int) -> bool:
        """Whether there may be more to forget."""
        for _ in range(most):
            if not self.records or now <= _HEAD.unpack_from(self.records[0])[2]:
                return False
            record = self.records.popleft()
            self.memory -= len(record) + _OVERHEAD
            if self._by_digest.get(record[:16]) is record:  # Otherwise the key has been used again since.
                del self._by_digest[record[:16]]
        return True
