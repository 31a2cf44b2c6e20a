"""The netCDF file that holds a fit: a JSON header and groups of arrays, written atomically and read with suspicion."""

import hashlib
import io
import json
import math
import mmap
import os
import re
import shutil
import struct
import urllib.parse
import uuid
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.regression.results.schema import check_schema

FORMAT, VERSION = "pymc-blocknngp fit", 2
_MOST_GROUPS, _MOST_ARRAYS, _MOST_NESTING = 50, 5000, 32
_PLAIN_NAME = re.compile(r"(?!.*_nc4_)\w[^/\x00-\x1f\x7f\ud800-\udfff]*(?<! )")  # netCDF's rule, but for length

Groups = dict[str, xr.Dataset]


class InvalidFile(ValueError):
    """The fault lies in a file's contents, and not in the code that reads them."""


def checksum(header: str, groups: Groups) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(groups):
        for key in sorted(map(str, groups[name].variables)):
            values = groups[name][key].to_numpy()
            digest.update(f"{name}/{key}{values.shape}".encode())
            is_number = values.dtype.kind in "biuf"
            digest.update(
                np.ascontiguousarray(values + 0.0, "<f8") if is_number else "\0".join(map(str, values.flat)).encode()
            )
    return digest.hexdigest()


def _escapes(groups: Groups) -> dict[str, str]:
    """An unused name for each group, variable or dim whose own netCDF refuses."""
    names = {*groups, *(str(name) for each in groups.values() for name in (*each.variables, *each.dims))}
    escapes = {}
    for name in sorted(names):
        if not _PLAIN_NAME.fullmatch(name) or len(name.encode()) > 255:
            escaped = "_" + urllib.parse.quote(name, safe="", errors="replace")[:200].replace("nc4_", "nc4%5F")
            while escaped in names:
                escaped = "_" + escaped
            names.add(escaped)
            escapes[name] = escaped
    return escapes


def _renamed(groups: Groups, names: dict[str, str]) -> Groups:
    return {
        names.get(name, name): each.rename({old: new for old, new in names.items() if old in each or old in each.dims})
        for name, each in groups.items()
    }


def _in_memory(attrs: dict[str, Any], groups: Groups) -> io.BytesIO:
    """The file's bytes. HDF5 crashes the process when a write fails, as on a full disk, so it never sees the disk.

    Older versions of xarray's `to_netcdf` cannot write groups to memory, but its store can.
    """
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        xr.Dataset(attrs=attrs).dump_to_store(xr.backends.H5NetCDFStore(file, mode="w"))
        for name, group in groups.items():
            group.dump_to_store(xr.backends.H5NetCDFStore(file.create_group(name), mode="w"))
    return image


def write_file(path: str | os.PathLike[str], contents: dict[str, Any], groups: Groups) -> None:
    if escapes := _escapes(groups):
        groups, contents = _renamed(groups, escapes), contents | {"names": {new: old for old, new in escapes.items()}}
    header = json.dumps(contents, default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value))
    attrs = {"format": FORMAT, "format_version": VERSION, "header": header, "sha256": checksum(header, groups)}

    target = Path(os.path.expanduser(path)).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise (IsADirectoryError if target.is_dir() else OSError)(f"cannot save to {path}: it is not a regular file")
    size = sum(group.nbytes for group in groups.values())
    check_memory(2.0 * size, f"saving to {path}", "Fit with fewer draws.")
    image = _in_memory(attrs, groups)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        # Private from the start, as whoever opens a file keeps it open through a later chmod.
        partial.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        with partial.open("wb") as file:
            file.write(image.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            _copy_access(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _copy_access(earlier: Path, new: Path) -> None:
    """Give a new file an earlier one's group, mode and access list, and its owner if we may."""
    status = earlier.stat()
    for owner in (status.st_uid, -1) if hasattr(os, "chown") else ():
        try:
            os.chown(new, owner, status.st_gid)
            break
        except OSError:
            continue
    try:
        if new.stat().st_gid == status.st_gid:
            shutil.copystat(earlier, new)
            os.utime(new)
        else:  # another group must not inherit the rights of the earlier one
            new.chmod(status.st_mode & 0o707)
    except OSError:  # a file system without modes; elsewhere the file stays private
        pass


def _check_heaps(raw: mmap.mmap) -> None:
    """HDF5 keeps text in heaps that have no checksum, and loops for ever on an entry that takes no room."""
    start = 0
    while (start := raw.find(b"GCOL\x01", start)) >= 0:
        end, start = start + int.from_bytes(raw[start + 8 : start + 16], "little"), start + 16
        while start + 16 <= end <= len(raw):  # a longer one is numbers that happen to spell the signature
            index, size = struct.unpack_from("<H6xQ", raw, start)
            step = 16 + -(-size // 8) * 8 if index else size
            if not 0 < step <= end - start:
                raise ValueError("a heap of text is broken")
            start += step


def _members(group: h5py.Group, kind: type, most: int) -> list[Any]:
    if len(group) > most:
        raise ValueError(f"it has more than {most:,} groups or arrays")
    if not all(isinstance(group.get(name, getlink=True), h5py.HardLink) for name in group):
        raise ValueError("it has links")
    if not all(isinstance(each, kind) for each in group.values()):
        raise ValueError(f"'{group.name}' has members of the wrong kind")
    return list(group.values())


def _declared_bytes(array: h5py.Dataset, raw: mmap.mmap) -> int:
    """What reading an array would take, without reading it."""
    if array.is_virtual or array.external or array.id.get_create_plist().get_nfilters():
        raise ValueError(f"'{array.name}' is compressed, or kept in another file")
    is_text = h5py.check_string_dtype(array.dtype) is not None
    if not is_text and array.dtype.kind not in "biufc":
        raise ValueError(f"'{array.name}' holds neither numbers nor text")
    size = array.dtype.itemsize * math.prod(max(length, 1) for length in array.shape)
    if array.size and array.chunks:
        size = max(size, array.dtype.itemsize * math.prod(array.chunks))
    if array.size and array.dtype.kind == "O":  # each entry is a length and a place in a heap, which all might share
        if (offset := array.id.get_offset()) is None:
            raise ValueError(f"'{array.name}' has no text")
        size += int(np.frombuffer(raw[offset : offset + 16 * array.size], "<u4")[::4].sum(dtype=np.uint64))
    return size


def _check_layout(path: Path) -> None:
    """A small file can declare huge arrays, point to other files, or nest groups in a loop. Ours do none of these."""
    with path.open("rb") as opened, mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as raw:
        _check_heaps(raw)
        with h5py.File(path, "r") as file:
            arrays: list[h5py.Dataset] = []
            for group in _members(file, h5py.Group, _MOST_GROUPS):
                arrays += _members(group, h5py.Dataset, _MOST_ARRAYS - len(arrays))
            size = sum(_declared_bytes(each, raw) for each in arrays)
        if size > 8 * len(raw):  # a dim without coordinates is declared as an array, but takes no room
            raise ValueError(f"it declares {size:,} bytes of arrays, but has {len(raw):,}")


def parsed(text: str) -> Any:
    """JSON that is shallow enough for whatever copies or prints it later."""
    try:
        value = json.loads(text)
    except RecursionError:
        raise ValueError("its JSON is nested too deeply") from None
    level = [value]
    for _ in range(_MOST_NESTING):
        holders = (each.values() if isinstance(each, dict) else each for each in level if isinstance(each, dict | list))
        if not (level := [inner for each in holders for inner in each]):
            return value
    raise ValueError("its JSON is nested too deeply")


def _read_arrays(path: Path) -> tuple[dict[Any, Any], Groups]:
    """A file's attributes and groups, as HDF5 and xarray read them."""
    try:
        _check_layout(path)
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False) as tree:
            return dict(tree.attrs), {name: node.to_dataset().load() for name, node in tree.children.items()}
    except MemoryError:
        raise
    except Exception as error:  # HDF5 reports damage by exceptions of many types
        raise InvalidFile(f"{path} is damaged, or is not a saved fit: {error!r:.500}") from error


def read_file(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Groups]:
    """The header and groups of an intact file."""
    source = Path(os.path.expanduser(path))
    source.open("rb").close()  # a missing or unreadable file keeps its own error
    check_memory(2.0 * source.stat().st_size, f"opening {path}", "Open it where there is more memory.")
    attrs, groups = _read_arrays(source)
    damaged = f"{path} is damaged, or is not a saved fit"
    version = attrs.get("format_version")
    if str(attrs.get("format")) != FORMAT or not isinstance(version, int | np.integer) or version < 1:
        raise InvalidFile(f"{damaged}: it does not name its format")
    if version > VERSION:
        raise InvalidFile(
            f"{path} has format version {version}, newer than this package's {VERSION}; upgrade pymc-blocknngp"
        )
    text = str(attrs.get("header"))
    if str(attrs.get("sha256")) != checksum(text, groups):
        raise InvalidFile(f"{damaged}: its contents do not match its checksum")
    try:
        header = parsed(text)
        check_schema(header, {"names?": {str: str}}, "its header")
        return header, _renamed(groups, header.get("names", {}))
    except ValueError as error:
        raise InvalidFile(f"{damaged}: {error}") from error
