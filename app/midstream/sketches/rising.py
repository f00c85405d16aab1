"""Whole numbers that never fall, in about 2 + log2(last / length) bits each.

This is the Elias–Fano code. Each number's low bits are written as they are. Then, for number i, bit i + (its high
bits) is set in one long row. The size follows from the length and the last number alone.
"""

import numpy as np

from midstream.sketches.batch import Integers

_MOST_LOW_BITS = 56


def packed_size(length: int, last: int) -> int:
    low = _low_bits(length, last)
    return (length * low + 7) // 8 + (length + (last >> low) + 7) // 8


def most_bytes(length: int, last: int) -> int:
    """A bound on `packed_size` that does not fall as either argument grows."""
    return (length * (3 + (last // max(length, 1)).bit_length()) + (last >> _MOST_LOW_BITS) + 14) // 8


def pack_rising(numbers: Integers) -> bytes:
    """There is at least one, and none is negative."""
    length, last = len(numbers), int(numbers[-1])
    low = _low_bits(length, last)
    row = np.zeros(length + (last >> low), np.uint8)
    row[(numbers >> low) + np.arange(length)] = 1
    if not low:
        return np.packbits(row).tobytes()
    bits = np.unpackbits(numbers.astype("<i8").view(np.uint8).reshape(length, 8), 1, low, bitorder="little")
    return np.packbits(bits, bitorder="little").tobytes() + np.packbits(row).tobytes()


def unpack_rising(data: bytes, length: int, last: int) -> Integers:
    low = _low_bits(length, last)
    middle, steps = (length * low + 7) // 8, np.arange(length)
    numbers: Integers = np.unpackbits(np.frombuffer(data, np.uint8, offset=middle)).view(bool).nonzero()[0] - steps
    if low:
        # The eight bytes that start at each byte hold any number's low bits that start there.
        words: Integers = np.ndarray(middle, "<i8", data + bytes(7), strides=(1,))
        steps *= low
        numbers <<= low
        numbers |= words[steps >> 3] >> (steps & 7) & (1 << low) - 1
    return numbers


def _low_bits(length: int, last: int) -> int:
    return min(max(0, (last // length).bit_length() - 1), _MOST_LOW_BITS)
