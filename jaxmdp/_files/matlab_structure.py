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
# Classes of arrays:
_CELL = 1
_SPARSE = 5
_OPAQUE = 17
_NUMERIC = range(6, 16)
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


class _Element(NamedTuple):
    code: int  # of its type
    content: memoryview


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


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    """One of up to 4 bytes shares its 8 with its tag."""
    while len(data):
        kind, size = struct.unpack_from(f"{order}II", data)
        kind, size, start = (kind & 0xFFFF, kind >> 16, 4) if kind >> 16 else (kind, size, 8)
        if start + size > (len(data) if start == 8 else 8):
            raise EOFError
        yield _Element(kind, data[start : start + size])
        data = data[-(-(start + size) // 8) * 8 :]


def _opening(parts: Iterator[_Element], order: str) -> tuple[str, Variable]:
    """Reads the name and the description of an array from its first elements."""
    if len(flags := next(parts).content) != 8:  # SciPy reads 8 bytes, whatever their tag says
        raise EOFError
    (word,) = struct.unpack(f"{order}I", flags[:4])
    code = word & 0xFF
    sizes = b"" if code == _OPAQUE else next(parts).content
    shape = struct.unpack(f"{order}{len(sizes) // 4}i", sizes)
    kind = "numbers" if code in _NUMERIC else {_CELL: "cell", _SPARSE: "sparse"}.get(code, "other")
    kind = "other" if word & _COMPLEX else kind
    return bytes(next(parts).content).decode("latin-1"), Variable(shape, kind)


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


def _holds(kind: str, shape: tuple[int, ...], parts: list[_Element], order: str) -> bool:
    """Whether these elements are exactly the content of such an array."""
    if kind == "cell":
        return len(parts) == math.prod(shape)
    if any(part.code not in _NUMBER_TYPES for part in parts):
        return False
    if kind != "sparse":
        if len(parts) != 1:
            return False
        count = _count(parts[0])
        return count == math.prod(shape) and (count > 0 or max(shape) <= _PACKED_CHUNK)
    if len(parts) != 3:
        return False
    rows, pointers, _ = parts
    num_columns = shape[1]
    starts = np.frombuffer(pointers.content, order + _NUMBER_TYPES[pointers.code]).astype(float)
    if len(starts) <= num_columns or starts[0] != 0:
        return False
    is_sorted = (np.diff(starts[: num_columns + 1]) >= 0).all()
    return bool(is_sorted and starts[num_columns] <= _count(rows))


def _count(numbers: _Element) -> int:
    return len(numbers.content) // np.dtype(_NUMBER_TYPES[numbers.code]).itemsize


def checked(path: Path, name: str, variable: Variable) -> Path | BytesIO:
    """A file from which SciPy can safely read this variable."""

    def check(element: _Element, may_be_cell: bool) -> None:
        if element.code != _MATRIX:
            raise EOFError
        if not len(element.content):  # an empty cell
            return
        _, (shape, kind, _) = _opening(parts := _elements(element.content, order), order)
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
        order = found
        copy = BytesIO()
        file.seek(0)
        copy.write(file.read(_HEADER_BYTES))
        file.seek(variable.start)
        copy.writelines(_pieces(file, order))
    check(next(_elements(memoryview(copy.getvalue())[_HEADER_BYTES:], order)), may_be_cell=True)
    copy.seek(0)
    return copy
