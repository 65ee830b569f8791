"""Keeps two runs from writing one file. A run that was killed does not block the next."""

import errno
import os
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from threading import Event, Thread

import psutil

from torchstar.errors import InputError
from torchstar.io.atomic import writing_to

_RENEWAL, _EXPIRY = 20, 300  # seconds, of a marker


def _has_locks(folder: Path) -> bool:
    """Many clusters' file systems have none, and each release of filelock treats that otherwise."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as probe:
            try:
                fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP):
                    return False
                raise
    return True


@contextmanager
def _system_lock(file: Path, busy: str) -> Iterator[None]:
    from filelock import FileLock, Timeout  # slow to import

    try:
        lock = FileLock(file, timeout=0).acquire()
    except Timeout:
        raise InputError(busy) from None
    with lock:
        if not file.exists():  # The last holder removed it after we had opened it.
            raise InputError(busy)
        try:
            yield
        finally:
            with suppress(OSError):  # Windows removes no open file.
                file.unlink()


def _is_abandoned(marker: Path) -> bool:
    """Its process has ended, or, if that was on another machine, it no longer renews the marker."""
    host, _, process = marker.read_text(errors="replace").partition(" ")
    if host == socket.gethostname() and process.isdecimal():
        return not psutil.pid_exists(int(process))
    return time.time() - marker.stat().st_mtime > _EXPIRY


@contextmanager
def _marker_lock(marker: Path, busy: str) -> Iterator[None]:
    with suppress(FileNotFoundError):
        if _is_abandoned(marker):
            marker.unlink()
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        raise InputError(
            f"{busy}. If it was killed, wait {_EXPIRY // 60} minutes or delete {marker}"
        ) from None
    ended = Event()

    def renew() -> None:
        while not ended.wait(_RENEWAL):
            with suppress(OSError):
                os.utime(marker)

    try:
        marker.write_text(f"{socket.gethostname()} {os.getpid()}")
        Thread(target=renew, daemon=True).start()
        yield
    finally:
        ended.set()
        with suppress(OSError):
            marker.unlink()


@contextmanager
def locked(path: Path, command: str) -> Iterator[None]:
    """Keeps every other run of `command` from the file `path`."""
    target = path.resolve()
    busy = f"{path}: another {command} is writing there; let it finish, or choose another --out"
    with ExitStack() as stack:
        with writing_to(path):
            if _has_locks(target.parent):
                stack.enter_context(_system_lock(target.with_name(f".{target.name}.lock"), busy))
            else:
                stack.enter_context(_marker_lock(target.with_name(f".{target.name}.running"), busy))
        yield
