"""Reads the arrays of an ``.npz`` file one at a time, and never more than its size warrants."""

import math
import os
import zipfile
from collections.abc import Iterator, Mapping
from typing import IO

import numpy as np

from jaxdgp._runtime.process import memory_limit

# Our files are not compressed. This leaves room for one that its user has compressed since.
_MOST_PACKING = 10
_SPARE_BYTES = 16_000_000
# JSON takes some thirty times its size once it is parsed, so a header gets much less room.
_SPARE_HEADER_BYTES = 1_000_000
# Python unpacks the other methods with no bound, whatever size an entry declares.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_SUFFIX = ".npy"


class TooLargeError(ValueError):
    """An entry is beyond the limit. The message names it and the fix, but not the file."""


class Archive(Mapping[str, np.ndarray]):
    """The arrays by name. An entry that nobody asks for is never unpacked."""

    def __init__(self, file: IO[bytes]) -> None:
        self._size = file.seek(0, os.SEEK_END)
        self._zip = zipfile.ZipFile(file)
        self._entries = {
            entry.filename.removesuffix(_SUFFIX): entry
            for entry in self._zip.infolist()
            if entry.filename.endswith(_SUFFIX)
        }
        self._most_memory = memory_limit()
        self._taken = 0

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, name: str) -> np.ndarray:
        entry = self._entries[name]
        if entry.compress_type not in _METHODS:
            raise ValueError(f"{name} is compressed in a way that NumPy never uses")
        self._reserve(name, entry.file_size)
        with self._zip.open(entry) as contents:
            self._check_shape(name, contents, entry.file_size)
            contents.seek(0)
            return np.lib.format.read_array(contents, allow_pickle=False)

    def _reserve(self, name: str, size: int) -> None:
        self._taken += size
        is_long_header = name == "header" and size > _SPARE_HEADER_BYTES + self._size
        if is_long_header or self._taken > _SPARE_BYTES + _MOST_PACKING * self._size:
            raise TooLargeError(
                f"its entry {name} unpacks to {size:,} bytes, which is too much for a file of "
                f"{self._size:,}. If you compressed the file, give the original."
            )
        if self._taken > self._most_memory:
            raise TooLargeError(
                f"it needs more than the {self._most_memory / 1e9:.2g} GB of memory that this "
                "process may use. Open it where there is more."
            )

    def _check_shape(self, name: str, contents: IO[bytes], size: int) -> None:
        """NumPy makes room for the shape that an entry declares, before it reads the values."""
        if np.lib.format.read_magic(contents) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(contents)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(contents)
        fits = math.prod(shape) * dtype.itemsize == size - contents.tell()
        # An empty array takes no room, however long its other axes are.
        if not fits or max(shape, default=0) > max(size, self._size):
            raise ValueError(f"{name} does not hold an array of its shape, {shape}")
