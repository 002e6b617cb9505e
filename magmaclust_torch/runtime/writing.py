"""Writing files whole or not at all, beside other runs and after killed ones."""

from __future__ import annotations

import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

PathLike = str | os.PathLike[str]

_SCRATCH = re.compile(r"\.magmaclust-\w+|\.[0-9a-f]{32}\.partial")
_ABANDONED = 7 * 86_400  # Seconds, where no lock can tell.


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` only once it is completely written."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    with scratch_folder(target.parent) as scratch:
        with (scratch / target.name).open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        replace_file(scratch / target.name, target)


def replace_file(source: Path, target: Path) -> None:
    """Move `source` to `target`, with the group and the permissions of any file there."""
    with suppress(FileNotFoundError):
        if sys.platform != "win32":
            with suppress(PermissionError):
                os.chown(source, -1, target.stat().st_gid)
        shutil.copymode(target, source)
    source.replace(target)


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """Yield a private folder in `parent`, and clear those that killed runs have left there."""
    with ExitStack() as stack:
        # Under the parent's lock, nobody takes a new folder for an abandoned one.
        with locked(parent):
            clear_abandoned(parent)
            (folder := parent / f".magmaclust-{uuid.uuid4().hex}").mkdir(0o700)
            stack.enter_context(locked(folder))
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        (inner := folder / "files").mkdir()  # Which is free to be locked in turn.
        yield inner


def clear_abandoned(parent: Path) -> None:
    """Remove the scratch in a folder that is `locked`, unless a living process holds it."""
    with suppress(OSError):
        for path in (path for path in parent.iterdir() if _SCRATCH.fullmatch(path.name)):
            with suppress(OSError), locked(path, patience=0) as is_ours:
                if is_ours or time.time() - path.stat().st_mtime > _ABANDONED:
                    shutil.rmtree(path) if path.is_dir() else path.unlink()


@contextmanager
def locked(path: Path, patience: float = 2.0) -> Iterator[bool]:
    """Try for so many seconds for a lock that ends with its process, and yield whether it is held.

    Ours are held for moments, but another program's may be for good, and some drives have none.
    """
    with ExitStack() as stack:
        is_held, deadline = False, time.monotonic() + patience
        with suppress(OSError):
            if sys.platform != "win32":
                stack.callback(os.close, descriptor := os.open(path, os.O_RDONLY))
                while not (is_held := _try_lock(descriptor)) and time.monotonic() < deadline:
                    time.sleep(0.01)
        yield is_held


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
