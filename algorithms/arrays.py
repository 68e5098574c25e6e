"""Names for the NumPy arrays that all layers pass around, and for the integers of kernels.

An array has one dimension unless its user says otherwise. This module loads no compiler.
"""

import numpy as np
from numpy.typing import NDArray

# Text, encoded data, or room for either.
Bytes = NDArray[np.uint8]
# Unsigned 64-bit words: the halves of ids, cells, the counts of the passes, and bit streams.
Words = NDArray[np.uint64]
# Indices into another array, or the numbers of rows.
Positions = NDArray[np.int64]
# The bounds of items that lie end to end: item i is `data[offsets[i]:offsets[i + 1]]`.
Offsets = NDArray[np.int64]
# Any other signed integers, such as counts as users see them.
Integers = NDArray[np.int64]
# Yes or no for each item of another array.
Mask = NDArray[np.bool_]
Floats = NDArray[np.float64]
# What picks some items of an array.
Rows = slice | Positions | Mask

# Inside a kernel, a plain `int` is signed and has 64 bits. These two say when it is something else.
Word = int  # unsigned
Pointer = int  # the address of a byte in memory
