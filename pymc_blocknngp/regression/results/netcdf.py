"""The netCDF file that holds a fit: a JSON header and groups of arrays, written atomically and read with suspicion."""

import hashlib
import io
import json
import os
import re
import shutil
import urllib.parse
import uuid
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.regression.results.hdf5_layout import check_layout
from pymc_blocknngp.regression.results.schema import check_schema

FORMAT = "pymc-blocknngp fit"
VERSION = 3

_MOST_NESTING = 32  # of lists and dicts in the JSON of a file
_MEMORY_PER_BYTE = 2.0  # the memory allowed for saving or opening a fit, relative to the size of its arrays
_ERROR_SHOWN = 500  # how many characters of HDF5's own error a message quotes

# netCDF's rule for the name of a group, a variable or a dim.
_PLAIN_NAME = re.compile(r"(?!.*_nc4_)\w[^/\x00-\x1f\x7f\ud800-\udfff]*(?<! )")
_MOST_NAME_BYTES = 255
_ESCAPED_NAME_LENGTH = 200  # an escaped name is cut to this, which leaves room for a prefix that makes it unique

# A file's groups of arrays, by name.
Groups = dict[str, xr.Dataset]


class InvalidFile(ValueError):
    """The fault lies in a file's contents, and not in the code that reads them."""


def checksum(header: str, groups: Groups) -> str:
    """Return the SHA-256 digest of a header, and of the names, shapes and values of all the arrays.

    Numbers are hashed as little-endian float64, so the digest does not depend on the type that a file gives back.
    """
    digest = hashlib.sha256(header.encode())
    for group_name in sorted(groups):
        group = groups[group_name]
        for name in sorted(map(str, group.variables)):
            values = group[name].to_numpy()
            digest.update(f"{group_name}/{name}{values.shape}".encode())
            if values.dtype.kind in "biuf":
                digest.update(np.ascontiguousarray(values + 0.0, "<f8"))  # adding zero also turns −0 into 0
            else:
                digest.update("\0".join(map(str, values.flat)).encode())
    return digest.hexdigest()


def _escaped_names(groups: Groups) -> dict[str, str]:
    """Return an unused name for every group, variable or dim whose own name netCDF refuses."""
    taken = set(groups)
    for group in groups.values():
        taken.update(str(name) for name in (*group.variables, *group.dims))

    escapes = {}
    for name in sorted(taken):
        if _PLAIN_NAME.fullmatch(name) and len(name.encode()) <= _MOST_NAME_BYTES:
            continue
        quoted = urllib.parse.quote(name, safe="", errors="replace")
        escaped = "_" + quoted[:_ESCAPED_NAME_LENGTH].replace("nc4_", "nc4%5F")
        while escaped in taken:
            escaped = "_" + escaped
        taken.add(escaped)
        escapes[name] = escaped
    return escapes


def _renamed(groups: Groups, new_names: Mapping[str, str]) -> Groups:
    """Return the groups with every group, variable and dim that is a key of `new_names` renamed."""
    renamed = {}
    for name, group in groups.items():
        in_group = {old: new for old, new in new_names.items() if old in group or old in group.dims}
        renamed[new_names.get(name, name)] = group.rename(in_group)
    return renamed


def _as_json_value(value: object) -> object:
    """Return a stand-in for a value that JSON cannot hold: a list or a number for NumPy's, and text for any other."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return str(value)


def write_file(path: str | os.PathLike[str], contents: dict[str, Any], groups: Groups) -> None:
    """Save `contents`, as a JSON header, and groups of arrays. If this fails, an earlier file stays as it was."""
    escapes = _escaped_names(groups)
    if escapes:
        groups = _renamed(groups, escapes)
        contents = contents | {"names": {escaped: name for name, escaped in escapes.items()}}
    header = json.dumps(contents, default=_as_json_value)
    attrs = {"format": FORMAT, "format_version": VERSION, "header": header, "sha256": checksum(header, groups)}

    target = _checked_target(path)
    n_bytes = sum(group.nbytes for group in groups.values())
    check_memory(_MEMORY_PER_BYTE * n_bytes, f"saving to {path}", "Fit with fewer draws.")
    _write_atomically(target, _file_image(attrs, groups))


def _checked_target(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path to save to, with links followed, once it is known that a file can stand there."""
    target = Path(os.path.expanduser(path)).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        error_type = IsADirectoryError if target.is_dir() else OSError
        raise error_type(f"cannot save to {path}: it is not a regular file")
    return target


def _file_image(attrs: Mapping[str, object], groups: Groups) -> io.BytesIO:
    """Return the file's bytes. HDF5 crashes the process when a write fails, as on a full disk, so it never sees one.

    Older versions of xarray's `to_netcdf` cannot write groups to memory, but its store can.
    """
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        xr.Dataset(attrs=attrs).dump_to_store(xr.backends.H5NetCDFStore(file, mode="w"))
        for name, group in groups.items():
            group.dump_to_store(xr.backends.H5NetCDFStore(file.create_group(name), mode="w"))
    return image


def _write_atomically(target: Path, image: io.BytesIO) -> None:
    """Write bytes to a new file beside the target, and only when that is whole put it in the target's place."""
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        # A replacement is private from the start, as whoever opens a file keeps it open through a later chmod.
        mode = 0o600 if target.exists() else 0o666
        partial.touch(mode, exist_ok=False)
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
    if hasattr(os, "chown"):
        for owner in (status.st_uid, -1):  # −1 leaves the owner, and changes only the group
            try:
                os.chown(new, owner, status.st_gid)
                break
            except OSError:
                continue
    try:
        if new.stat().st_gid == status.st_gid:
            shutil.copystat(earlier, new)
            os.utime(new)  # copystat also copied the earlier file's times
        else:  # another group must not inherit the rights of the earlier one
            new.chmod(status.st_mode & 0o707)
    except OSError:  # a file system without modes; elsewhere the file stays private
        pass


def parsed(text: str) -> Any:
    """Return the value of JSON text, which must be shallow enough for whatever copies or prints it later."""
    try:
        value = json.loads(text)
    except RecursionError:
        raise ValueError("its JSON is nested too deeply") from None
    level = [value]
    for _ in range(_MOST_NESTING):
        level = _one_level_down(level)
        if not level:
            return value
    raise ValueError("its JSON is nested too deeply")


def _one_level_down(values: list[object]) -> list[object]:
    """Return all that the lists and dicts among these JSON values hold."""
    children: list[object] = []
    for value in values:
        if isinstance(value, dict):
            children.extend(value.values())
        elif isinstance(value, list):
            children.extend(value)
    return children


def _read_arrays(path: Path) -> tuple[dict[Hashable, object], Groups]:
    """Return a file's attributes and groups, as HDF5 and xarray read them."""
    try:
        check_layout(path)
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False) as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
            return dict(tree.attrs), groups
    except MemoryError:
        raise
    except Exception as error:  # HDF5 reports damage by exceptions of many types
        raise InvalidFile(f"{path} is damaged, or is not a saved fit: {repr(error)[:_ERROR_SHOWN]}") from error


def read_file(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Groups]:
    """Return the header and the groups of a saved fit. Raise `InvalidFile` if it is damaged, or is too new."""
    source = Path(os.path.expanduser(path))
    source.open("rb").close()  # a missing or unreadable file keeps its own error
    check_memory(_MEMORY_PER_BYTE * source.stat().st_size, f"opening {path}", "Open it where there is more memory.")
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
