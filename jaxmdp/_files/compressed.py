"""The bytes or the text of a file that may be compressed, or be a tar archive."""

import gzip
import lzma
import posixpath
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

from jaxmdp._errors import ModelError
from jaxmdp._files.limits import CHUNK, TEXT_GROWTH, check_file, check_fits, check_unpacked
from jaxmdp._files.text.lines import text_of

COMPRESSED = (".gz", ".xz")
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip.open, b"\xfd7z": lzma.open}
_TAR_MARKS = (b"ustar\x0000", b"ustar  \0")  # at byte 257


def plain_name(path: Path) -> Path:
    """`path` without a last .gz or .xz."""
    return path.with_suffix("") if path.suffix.lower() in COMPRESSED else path


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    """The file, and its unpacked content. Its first bytes say how, since names are often wrong."""
    try:
        with path.open("rb") as file:
            opener = _OPENERS.get(file.peek(3)[:3])
            yield file, opener(file) if opener else file
    except (EOFError, gzip.BadGzipFile, lzma.LZMAError, zlib.error) as error:
        raise ModelError(f"{path}: is damaged or cut short; copy or compress it again") from error
    except OSError as error:
        raise ModelError(f"{path}: cannot be read: {error.strerror}") from error


def read_opening(path: Path) -> bytes:
    """The first kilobytes, once unpacked."""
    with _opened(path) as (_, content):
        return content.read(2000)


def read_bytes(path: Path, growth: int) -> bytes:
    """The unpacked content, if `growth` times its size fits in memory."""
    check_file(path)
    with _opened(path) as (file, content):
        if content is file:
            check_fits(path, growth * path.stat().st_size)
        else:
            check_unpacked(path, file, iter(lambda: content.read(CHUNK), b""), growth)
            content.seek(0)
        return content.read()


def tar_files(path: Path, data: bytes, growth: int) -> dict[str, bytes]:
    """The ordinary files in a tar archive, by name. Nothing is written to disk."""
    try:
        with tarfile.open(fileobj=BytesIO(data), mode="r:") as archive:
            members = [m for m in archive if m.isfile() and not Path(m.name).name.startswith("._")]
            check_fits(path, growth * sum(member.size for member in members))
            end = data[archive.offset : archive.offset + tarfile.BLOCKSIZE]
            if end != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError("no end mark")  # tarfile stops quietly at a broken header
            return {
                posixpath.normpath(member.name).lstrip("/"): file.read()
                for member in members
                if (file := archive.extractfile(member))
            }
    except ModelError:
        raise
    except (tarfile.TarError, ValueError) as error:
        raise ModelError(f"{path}: is damaged or is not a tar archive; export it again") from error


def unpacked_zip(path: Path, growth: int) -> BytesIO:
    """An uncompressed copy of a zip archive, if `growth` times its size fits in memory.

    Read whole, a member that understates its size would be unpacked far beyond that size.
    """
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(copy := BytesIO(), "w") as plain:
        check_fits(path, growth * sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("this compression cannot be unpacked a piece at a time")
            with (
                archive.open(member) as file,
                plain.open(member.filename, "w", force_zip64=True) as to,
            ):
                shutil.copyfileobj(file, to, CHUNK)
    return copy


def read_model_text(path: Path) -> str:
    """The text of a file that fits in memory once parsed. Storm wraps it in a tar archive."""
    data = read_bytes(path, TEXT_GROWTH)
    if data[257:265] in _TAR_MARKS:
        files = tar_files(path, data, TEXT_GROWTH)
        if len(files) != 1:
            raise ModelError(f"{path}: is an archive of {len(files)} files; unpack it first")
        (data,) = files.values()
    return text_of(data, path)
