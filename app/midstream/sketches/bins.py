"""Putting values into ordered bins, so that counting tells which few of them must be sorted.

A bin is a range of values. Unlike the buckets of a histogram, bins are never stored and bound no error: a poor
choice of them costs time, and cannot change an answer.
"""

import numpy as np

from midstream.sketches.batch import Floats, Integers

# So many float64 values, with the arrays made from them, stay in a processor's cache.
CHUNK_VALUES = 1 << 15

_WITHOUT_SIGN = np.int64((1 << 63) - 1)


class Bins:
    """At most `most` bins over the range of a sample, about evenly spaced in the logarithm of a value's size.

    The first and the last also take all that lies beyond them.
    """

    def __init__(self, sample: Floats, most: int) -> None:
        # The sample's far ends are left out, so that a stray value does not widen every bin.
        stray = len(sample) // 512
        # Smaller sizes share a bin with 0, or the thousand powers of two down to 0 would take most of the bins.
        sizes = np.sort(np.abs(sample[sample != 0]))
        self._least_size = np.int64(sizes.view(np.int64)[stray] if len(sizes) > stray else 0)
        ends = np.sort(sample)[[stray, -1 - stray]]
        self._signed = bool(ends[0] < 0)
        low, high = self._ordinals(ends).tolist()
        if not self._signed:
            low, high = max(low, int(self._least_size)), max(high, int(self._least_size))
        self._shift = ((high - low) // (most - 1)).bit_length()
        self._first, self._last = np.int64(low >> self._shift), np.int64(high >> self._shift)
        self.count = int(self._last - self._first) + 1

    def of(self, values: Floats) -> Integers:
        """The bin of each value, from 0. A greater value is never in an earlier bin."""
        bins: Integers = self._ordinals(values) >> self._shift
        bins.clip(self._first, self._last, out=bins)
        bins -= self._first
        return bins

    def _ordinals(self, values: Floats) -> Integers:
        """Integers in the order of the values. A float's bits, without its sign, rise with its size."""
        bits = values.astype(np.float64, copy=False).view(np.int64)
        if not self._signed:  # Negative values are out of order here, but they all come before the first bin.
            return bits
        sizes: Integers = (bits & _WITHOUT_SIGN).clip(self._least_size, _WITHOUT_SIGN)
        sizes -= self._least_size
        sizes *= bits >> 63 | 1
        return sizes
