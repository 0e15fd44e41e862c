"""Files that are written whole or not at all."""

from __future__ import annotations

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from gpunep.errors import ArgumentError, ArgumentTypeError


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ArgumentTypeError(f"a path must be a string or a Path, not {type(path).__name__}")
    return Path(path)


def _inherit_permissions(file: IO[bytes], old: Path) -> None:
    """As writing in place would keep them. Not every user or file system allows each change."""
    if not old.exists() or not hasattr(os, "fchown"):
        return
    status = old.stat()
    for owner in (status.st_uid, -1):
        with suppress(OSError):
            os.fchown(file.fileno(), owner, status.st_gid)
    with suppress(OSError):
        os.fchmod(file.fileno(), stat.S_IMODE(status.st_mode))


@contextmanager
def replacing(path: Any, *, dry_run: bool = False) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete. A dry run shows that it could."""
    target = as_path(path)
    temporary = None
    try:
        real = Path(os.path.realpath(target))
        if real.exists() and not real.is_file():
            raise ArgumentError(f"cannot write {target}: it is not a regular file")
        if real.exists() and not os.access(real, os.W_OK):
            raise ArgumentError(f"cannot write {target}: permission denied")
        with open(name := real.with_name(f".gpunep-{secrets.token_hex(6)}.tmp"), "xb") as file:
            temporary = name
            _inherit_permissions(file, real)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not dry_run:
            os.replace(temporary, real)
    except OSError as error:
        raise ArgumentError(f"cannot write {target}: {error.strerror or error}") from error
    finally:
        if temporary is not None:
            temporary.unlink(missing_ok=True)
