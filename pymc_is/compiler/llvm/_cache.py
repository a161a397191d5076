"""Keep machine code on disk, where no other user can have written it.

The folder is checked once it is open, and files are reached through that handle, so nobody can
swap it after the check. Windows has neither such handles nor owners in `stat`. There the folder
must lie in the user's profile, which the system closes to other users.
"""

import contextlib
import hashlib
import logging
import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import pytensor

from pymc_is._compat._ownership import HAS_OWNERS, in_profile, is_private

_log = logging.getLogger(__name__)
_MOST_FILES, _SUFFIX = 2000, ".kernel"


def cache_directory() -> Path:
    """Return where compiled code is kept."""
    chosen = os.environ.get("PYMC_IS_CACHE_DIR")
    return Path(chosen) if chosen else Path(pytensor.config.base_compiledir) / "pymc_is"


def cached(key: str, make: Callable[[], bytes]) -> bytes:
    """Return what `make` gave for this key before. Failing that, call it, and try to keep that."""
    name = hashlib.sha256(key.encode()).hexdigest() + _SUFFIX
    with _optional(), _private_folder() as folder, folder.open(name, "rb") as file:
        stored = file.read()
        if stored[:32] == _checksum(name, stored[32:]):  # a damaged file would crash LLVM
            return stored[32:]
    code = make()
    with _optional(), _private_folder() as folder:
        folder.write(name, _checksum(name, code) + code)
        folder.prune()
    return code


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


@contextlib.contextmanager
def _optional() -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:  # the second if there is no home folder
        _log.debug("The cache is passed over: %s", error)


def _require_private(handle: int, path: Path, is_kind: Callable[[int], bool]) -> None:
    status = os.fstat(handle)
    if not is_private(status) or not is_kind(status.st_mode):
        raise PermissionError(f"Another user could have written {path}.")


def _require_in_profile(path: Path) -> None:
    if not in_profile(path):
        raise PermissionError(f"{path} is outside the user's profile.")


class _Folder(NamedTuple):
    """An open folder and an empty path or, on Windows, no handle and the whole path."""

    handle: int | None
    path: Path

    @contextlib.contextmanager
    def open(self, name: str, mode: str) -> Iterator[IO[bytes]]:
        def opener(path: str, flags: int) -> int:
            if self.handle is None:
                _require_in_profile(Path(path))
            else:  # a named pipe would block
                flags |= os.O_NOFOLLOW | os.O_NONBLOCK
            return os.open(path, flags, 0o600, dir_fd=self.handle)

        with open(self.path / name, mode, opener=opener) as file:
            if self.handle is not None:
                _require_private(file.fileno(), self.path / name, stat.S_ISREG)
            yield file

    def write(self, name: str, content: bytes) -> None:
        """Write a file that a reader sees whole or not at all."""
        draft, handle = os.urandom(16).hex() + _SUFFIX, self.handle
        try:
            with self.open(draft, "xb") as file:
                file.write(content)
            os.replace(self.path / draft, self.path / name, src_dir_fd=handle, dst_dir_fd=handle)
        except OSError:
            with contextlib.suppress(OSError):
                os.unlink(self.path / draft, dir_fd=handle)
            raise

    def prune(self) -> None:
        """Delete the older files if there are too many."""
        with os.scandir(self.path if self.handle is None else self.handle) as entries:
            files = [entry for entry in entries if entry.name.endswith(_SUFFIX)]
        if len(files) > _MOST_FILES:
            files.sort(key=lambda entry: entry.stat(follow_symlinks=False).st_mtime)
            for old in files[: -_MOST_FILES // 2]:
                os.unlink(self.path / old.name, dir_fd=self.handle)


@contextlib.contextmanager
def _private_folder() -> Iterator[_Folder]:
    path = cache_directory()
    if not HAS_OWNERS:
        path = path.resolve()
        _require_in_profile(path)
    for missing in reversed([folder for folder in (path, *path.parents) if not folder.exists()]):
        missing.mkdir(0o700, exist_ok=True)
    if not HAS_OWNERS:
        yield _Folder(None, path)
        return
    handle = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        _require_private(handle, path, stat.S_ISDIR)
        yield _Folder(handle, Path())
    finally:
        os.close(handle)
