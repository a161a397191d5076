"""Machine code is read from disk only if no other user could have written it."""

import os
import stat
from pathlib import Path

import pytest

from pymc_is.compiler.llvm import _cache

posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A cache that does not exist yet, inside the user's home."""
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "home")
    monkeypatch.setenv("PYMC_IS_CACHE_DIR", str(tmp_path / "home" / "cache"))
    return tmp_path / "home" / "cache"


@pytest.fixture(params=[pytest.param("owners", marks=posix), "profile"])
def either_rule(request, monkeypatch):
    monkeypatch.setattr(_cache, "HAS_OWNERS", request.param == "owners")


@pytest.fixture
def windows_rule(monkeypatch):
    monkeypatch.setattr(_cache, "HAS_OWNERS", False)


@pytest.fixture
def file(folder):
    """An entry that holds b"old"."""
    assert fetch(b"old") == fetch(b"new") == b"old"
    (file,) = folder.iterdir()
    return file


def fetch(fresh, key="key"):
    return _cache.cached(key, lambda: fresh)


@posix
def test_all_that_is_made_is_private_whatever_the_umask(folder):
    before = os.umask(0)
    try:
        fetch(b"code")
    finally:
        os.umask(before)
    modes = [
        stat.S_IMODE(path.stat().st_mode) for path in (folder.parent, folder, *folder.iterdir())
    ]
    assert modes == [0o700, 0o700, 0o600]


@posix
@pytest.mark.parametrize("mode", [0o620, 0o602])
def test_file_that_others_can_write_is_replaced(file, mode):
    file.chmod(mode)
    assert fetch(b"new") == fetch(b"newer") == b"new"


@posix
@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_folder_that_others_can_write_is_left_alone(folder, file, mode):
    folder.chmod(mode)
    assert fetch(b"new") == b"new"
    folder.chmod(0o755)
    assert fetch(b"new") == b"old"


@posix
@pytest.mark.parametrize("which", ["file", "folder"])
def test_another_owner(request, file, which, monkeypatch):
    theirs, real = request.getfixturevalue(which).stat(), os.fstat

    def fstat(handle):  # only root could really give a file away
        status = real(handle)
        owner = status.st_uid + os.path.samestat(status, theirs)
        return os.stat_result((*status[:4], owner, *status[5:]))

    monkeypatch.setattr(os, "fstat", fstat)
    assert fetch(b"new") == b"new"


@posix
def test_link_is_not_followed(either_rule, file, tmp_path):
    target = file.rename(tmp_path / "elsewhere")
    file.symlink_to(target)
    assert fetch(b"new") == b"new" and target.read_bytes().endswith(b"old")


@posix
def test_named_pipe_is_replaced(file):
    file.unlink()
    os.mkfifo(file, 0o600)
    assert fetch(b"new") == fetch(b"newer") == b"new"


def test_entry_under_another_name_is_not_used(either_rule, folder, file):
    fetch(b"other", "other key")
    (other,) = set(folder.iterdir()) - {file}
    other.replace(file)
    assert fetch(b"new") == b"new"


def test_failed_write_leaves_nothing_behind(either_rule, folder, file):
    file.unlink()
    file.mkdir()
    assert fetch(b"new") == b"new" and list(folder.iterdir()) == [file]


def test_oldest_entries_are_deleted(either_rule, folder, file, monkeypatch):
    monkeypatch.setattr(_cache, "_MOST_FILES", 4)
    (folder / "notes").touch()
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    for key in "abcd":
        fetch(b"code", key)
    left = set(folder.iterdir())
    assert len(left) == 3 and folder / "notes" in left and file not in left


def test_windows_trusts_only_the_profile(windows_rule, folder, file, tmp_path, monkeypatch):
    folder.rename(tmp_path / "outside")
    for name in ("outside", "home/../outside", "absent"):
        monkeypatch.setenv("PYMC_IS_CACHE_DIR", str(tmp_path / name))
        assert fetch(b"new") == b"new"
    assert not (tmp_path / "absent").exists()


def test_windows_without_a_profile(windows_rule, file, monkeypatch):
    def home():
        raise RuntimeError("Could not determine home directory.")

    monkeypatch.setattr(Path, "home", home)
    assert fetch(b"new") == b"new"


def test_error_of_the_compiler_is_passed_on(folder):
    def make():
        raise RuntimeError("bad IR")

    with pytest.raises(RuntimeError, match="bad IR"):
        _cache.cached("key", make)
