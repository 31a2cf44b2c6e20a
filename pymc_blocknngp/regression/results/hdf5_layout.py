"""Checking the layout of an HDF5 file before any of its arrays is read.

A small file can declare huge arrays, point to other files, or nest groups in a loop. Ours do none of these.
"""

import math
import mmap
import struct
from pathlib import Path
from typing import TypeVar

import h5py
import numpy as np

_MOST_GROUPS = 50  # in a file
_MOST_ARRAYS = 5000  # in all its groups together

# The most bytes of arrays that a file may declare, for every byte that it has. It is above 1 because a dim without
# coordinates is declared as an array, but takes no room.
_MOST_DECLARED_PER_BYTE = 8

# HDF5 keeps text in "global heaps". A heap's header is this signature, 3 spare bytes, and its size in 8 bytes.
_HEAP_SIGNATURE = b"GCOL\x01"
_HEAP_SIZE_OFFSET = 8
_HEAP_HEADER_BYTES = 16

# An entry of a heap starts with its index, 6 bytes that do not matter here, and the size of its text.
_ENTRY_HEADER = struct.Struct("<H6xQ")
_ENTRY_ALIGNMENT = 8  # the text is padded to a multiple of this many bytes

# An array of text holds a reference for every string: its length, in 4 bytes, and then its place in a heap.
_TEXT_REFERENCE_BYTES = 16

_Member = TypeVar("_Member", h5py.Group, h5py.Dataset)


def check_layout(path: Path) -> None:
    """Raise a ValueError unless a file is one level of groups, with plain arrays of about the file's own size."""
    with path.open("rb") as opened, mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as raw:
        _check_heaps(raw)
        with h5py.File(path, "r") as file:
            arrays: list[h5py.Dataset] = []
            for group in _members(file, h5py.Group, most=_MOST_GROUPS):
                arrays += _members(group, h5py.Dataset, most=_MOST_ARRAYS - len(arrays))
            declared = sum(_declared_bytes(array, raw) for array in arrays)
        if declared > _MOST_DECLARED_PER_BYTE * len(raw):
            raise ValueError(f"it declares {declared:,} bytes of arrays, but has {len(raw):,}")


def _check_heaps(raw: mmap.mmap) -> None:
    """Refuse a file with a broken heap of text.

    Heaps have no checksum, and HDF5 loops for ever on an entry that takes no room.
    """
    start = raw.find(_HEAP_SIGNATURE, 0)
    while start >= 0:
        position = start + _HEAP_HEADER_BYTES
        end = start + int.from_bytes(raw[start + _HEAP_SIZE_OFFSET : position], "little")
        if end <= len(raw):  # a longer one is numbers that happen to spell the signature
            position = _walk_heap(raw, position, end)
        start = raw.find(_HEAP_SIGNATURE, position)


def _walk_heap(raw: mmap.mmap, position: int, end: int) -> int:
    """Step over a heap's entries from `position` to `end`, and return where the last one stops."""
    while position + _ENTRY_HEADER.size <= end:
        index, size = _ENTRY_HEADER.unpack_from(raw, position)
        if index == 0:  # the heap's free space, whose size includes its header
            step = size
        else:
            padding = -size % _ENTRY_ALIGNMENT
            step = _ENTRY_HEADER.size + size + padding
        if not 0 < step <= end - position:
            raise ValueError("a heap of text is broken")
        position += step
    return position


def _members(group: h5py.Group, kind: type[_Member], most: int) -> list[_Member]:
    """Return a group's members, which must all be of one kind, held in the group itself, and no more than `most`."""
    if len(group) > most:
        raise ValueError(f"it has more than {most:,} groups or arrays")
    if not all(isinstance(group.get(name, getlink=True), h5py.HardLink) for name in group):
        raise ValueError("it has links")
    if not all(isinstance(member, kind) for member in group.values()):
        raise ValueError(f"'{group.name}' has members of the wrong kind")
    return list(group.values())


def _declared_bytes(array: h5py.Dataset, raw: mmap.mmap) -> int:
    """Return the memory that reading an array would take, without reading it."""
    if array.is_virtual or array.external or array.id.get_create_plist().get_nfilters():
        raise ValueError(f"'{array.name}' is compressed, or kept in another file")
    is_text = h5py.check_string_dtype(array.dtype) is not None
    if not is_text and array.dtype.kind not in "biufc":
        raise ValueError(f"'{array.name}' holds neither numbers nor text")

    n_bytes = array.dtype.itemsize * math.prod(max(length, 1) for length in array.shape)
    if array.size and array.chunks:
        n_bytes = max(n_bytes, array.dtype.itemsize * math.prod(array.chunks))
    if array.size and array.dtype.kind == "O":
        n_bytes += _text_bytes(array, raw)
    return n_bytes


def _text_bytes(array: h5py.Dataset, raw: mmap.mmap) -> int:
    """Return the total length of an array's strings. It may far exceed the file's, as all might share one place."""
    start = array.id.get_offset()
    if start is None:
        raise ValueError(f"'{array.name}' has no text")
    stop = start + _TEXT_REFERENCE_BYTES * array.size
    words = np.frombuffer(raw[start:stop], "<u4")
    lengths = words[:: _TEXT_REFERENCE_BYTES // words.itemsize]
    return int(lengths.sum(dtype=np.uint64))
