"""Check a variable of a .mat file before SciPy reads it, which trusts its nesting and its sizes."""

import math
import struct
import zlib
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import scipy.io

from jaxmdp._errors import ModelError
from jaxmdp._files.limits import CHUNK

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15  # types of elements
_CELL, _SPARSE, _OPAQUE, _NUMERIC = 1, 5, 17, range(6, 16)  # classes of arrays
_NUMBER_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_COMPLEX = 0x800  # a flag of an array
_PACKED_CHUNK = 1 << 12  # unpacks to at most 4 MB


class Variable(NamedTuple):
    shape: tuple[int, ...]
    kind: str  # "cell", "sparse", "numbers" or "other"
    start: int = 0  # in the file


def _byte_order(file: IO[bytes]) -> str | None:
    """None for version 4, which has only plain matrices, and for version 7.3."""
    file.seek(0)
    if scipy.io.matlab.matfile_version(file)[0] != 1:
        return None
    file.seek(0)
    return "<" if file.read(_HEADER_BYTES)[126:] == b"IM" else ">"


def _pieces(file: IO[bytes], order: str) -> Iterator[bytes]:
    """Of the element that begins here, unpacked."""
    kind, left = struct.unpack(f"{order}II", tag := file.read(8))
    if not (stream := zlib.decompressobj() if kind == _COMPRESSED else None):
        yield tag
    while left:
        if not (piece := file.read(min(left, _PACKED_CHUNK if stream else CHUNK))):
            raise EOFError
        left -= len(piece)
        yield stream.decompress(piece) if stream else piece


def _starts(file: IO[bytes], order: str) -> Iterator[int]:
    start = _HEADER_BYTES
    while file.seek(start) and (tag := file.read(8)):
        file.seek(start)
        yield start
        start += 8 + struct.unpack(f"{order}II", tag)[1]


def unpacked(file: IO[bytes]) -> Iterator[bytes]:
    """The content of the file, a piece at a time."""
    if order := _byte_order(file):
        for _ in _starts(file, order):
            yield from _pieces(file, order)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the content of each. One of up to 4 bytes shares its 8 with its tag."""
    while len(data):
        kind, size = struct.unpack_from(f"{order}II", data)
        kind, size, start = (kind & 0xFFFF, kind >> 16, 4) if kind >> 16 else (kind, size, 8)
        if start + size > (len(data) if start == 8 else 8):
            raise EOFError
        yield kind, data[start : start + size]
        data = data[-(-(start + size) // 8) * 8 :]


def _opening(parts: Iterator[tuple[int, memoryview]], order: str) -> tuple[str, Variable]:
    """Reads the name and the description of an array from its first elements."""
    if len(flags := next(parts)[1]) != 8:  # SciPy reads 8 bytes, whatever their tag says
        raise EOFError
    code = (word := struct.unpack_from(f"{order}I", flags)[0]) & 0xFF
    sizes = b"" if code == _OPAQUE else next(parts)[1]
    shape = struct.unpack(f"{order}{len(sizes) // 4}i", sizes)
    kind = "numbers" if code in _NUMERIC else {_CELL: "cell", _SPARSE: "sparse"}.get(code, "other")
    kind = "other" if word & _COMPLEX else kind
    return bytes(next(parts)[1]).decode("latin-1"), Variable(shape, kind)


def variables(path: Path) -> dict[str, Variable]:
    found: dict[str, Variable] = {}
    with path.open("rb") as file:
        if (order := _byte_order(file)) is None:
            kinds = {"sparse": "sparse", "char": "other"}
            return {n: Variable(s, kinds.get(k, "numbers")) for n, s, k in scipy.io.whosmat(path)}
        for start in _starts(file, order):
            opening = b""
            for piece in _pieces(file, order):
                if len(opening := opening + piece) > _PACKED_CHUNK:
                    break
            name, variable = _opening(_elements(memoryview(opening)[8:], order), order)
            if name:  # MATLAB keeps the contents of its objects in a variable without one
                found.setdefault(name, variable._replace(start=start))
    return found


def _holds(
    kind: str, shape: tuple[int, ...], parts: list[tuple[int, memoryview]], order: str
) -> bool:
    """Whether these elements are exactly the content of such an array."""
    if kind == "cell":
        return len(parts) == math.prod(shape)
    if len(parts) != (3 if kind == "sparse" else 1) or any(
        t not in _NUMBER_TYPES for t, _ in parts
    ):
        return False
    types = [np.dtype(order + _NUMBER_TYPES[code]) for code, _ in parts]
    if kind != "sparse":
        count = len(parts[0][1]) // types[0].itemsize
        return count == math.prod(shape) and (count > 0 or max(shape) <= _PACKED_CHUNK)
    starts = np.frombuffer(parts[1][1], types[1]).astype(float)
    is_sorted = (
        len(starts) > shape[1] and starts[0] == 0 and (np.diff(starts[: shape[1] + 1]) >= 0).all()
    )
    return bool(is_sorted and starts[shape[1]] <= len(parts[0][1]) // types[0].itemsize)


def checked(path: Path, name: str, variable: Variable) -> Path | BytesIO:
    """A file from which SciPy can safely read this variable."""

    def check(element: tuple[int, memoryview], may_be_cell: bool) -> None:
        if element[0] != _MATRIX:
            raise EOFError
        if not len(element[1]):  # an empty cell
            return
        _, (shape, kind, _) = _opening(parts := _elements(element[1], order), order)
        if kind == "other" or (kind == "cell" and not may_be_cell):
            inner = "; its cells are nested" * (kind == "cell")
            raise ModelError(
                f"{path}: {name} must hold real numbers, or a row of cells with them{inner}"
            )
        rest = list(parts)
        if min(shape) < 0 or not _holds(kind, shape, rest, order):
            raise ModelError(
                f"{path}: {name} claims the shape {shape}, but does not hold that; it is damaged"
            )
        for part in rest if kind == "cell" else ():
            check(part, may_be_cell=False)

    with path.open("rb") as file:
        if (found := _byte_order(file)) is None:
            if variable.kind != "sparse" and math.prod(variable.shape) > path.stat().st_size:
                raise EOFError
            return path
        order, copy = found, BytesIO()
        file.seek(0)
        copy.write(file.read(_HEADER_BYTES))
        file.seek(variable.start)
        copy.writelines(_pieces(file, order))
    check(next(_elements(memoryview(copy.getvalue())[_HEADER_BYTES:], order)), may_be_cell=True)
    copy.seek(0)
    return copy
