"""Whether another user could have written a file. Caches of machine code are trusted by this."""

import os
import stat
from pathlib import Path

#: Windows has no owners in `stat`, but closes a user's profile to the others.
HAS_OWNERS = os.name == "posix"


def in_profile(path: Path) -> bool:
    """Say whether a path lies in the user's profile."""
    return path.resolve().is_relative_to(Path.home().resolve())


def is_private(status: os.stat_result, above: bool = False) -> bool:
    """Say whether only this user and root can write a file or folder.

    A folder `above` the one in question may be sticky, as /tmp is: none can replace what is ours.
    """
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    sticky = above and status.st_mode & stat.S_ISVTX
    return status.st_uid in (0, os.geteuid()) and bool(sticky or not shared)
