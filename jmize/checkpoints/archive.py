"""ZIP files that are written whole or not at all, and read without trusting their sizes."""

import contextlib
import os
import secrets
import stat
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

Reader = Callable[[str, int], bytes]
"""A function that reads the named member of an archive, if it has at most so many bytes."""


class Damaged(Exception):
    """The file is not one that `write` made."""


# What `zipfile` lets through when the fields of an archive make no sense.
_NONSENSE = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    EOFError,
    KeyError,
    OSError,
    OverflowError,
    RuntimeError,
    ValueError,
)

# `zipfile` can stop these part of the way; any other compression it would expand in full.
_BOUNDED = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


def write(path: Path, members: Iterable[tuple[str, bytes]]) -> None:
    """Replace `path`, keeping its permissions. A new file gets those that the umask allows."""
    old = path.stat() if path.exists() else None
    temporary = path.with_name(f".jmize-{secrets.token_hex(8)}")
    mode = 0o666 if old is None else 0o600  # Private until it has the old file's permissions.
    with contextlib.ExitStack() as on_failure:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            on_failure.callback(temporary.unlink)
            with zipfile.ZipFile(file, "w") as archive:
                for name, content in members:
                    archive.writestr(name, content)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _copy_permissions(old, temporary)
        os.replace(temporary, path)
        on_failure.pop_all()


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    """Give `path` the old file's owner and mode, as far as the user and the file system allow."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(path, owner, group)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Reader]:
    """Open an archive. Whatever is wrong with its content raises `Damaged`."""

    def read(name: str, most: int) -> bytes:
        with _as_damage():
            member = archive.getinfo(name)
            if member.compress_type not in _BOUNDED:
                raise Damaged(f"{name} is compressed in an unknown way")
            if member.file_size > most:
                raise Damaged(f"{name} claims {member.file_size:,} bytes, more than {most:,}")
            with archive.open(member) as stream:
                return stream.read(member.file_size + 1)  # The checksum is tested at the end.

    with open(path, "rb") as file:
        with _as_damage():
            archive = zipfile.ZipFile(file)
        with archive:
            yield read


@contextlib.contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except _NONSENSE as error:
        raise Damaged(repr(error)) from error
