"""A lock that the operating system holds, so that it ends with its process however that dies."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

if sys.platform == "win32":

    @contextlib.contextmanager
    def locked(path: Path) -> Iterator[None]:
        """Holds the file `path`, which exists only meanwhile. Raises `BlockingIOError` if it is held already."""
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        except FileExistsError as error:
            raise BlockingIOError from error
        try:
            yield
        finally:
            os.close(descriptor)

else:
    import fcntl

    _open: set[int] = set()

    @contextlib.contextmanager
    def locked(path: Path) -> Iterator[None]:
        """Holds the file `path`, and then removes it. Raises `BlockingIOError` if it is held already."""
        while True:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            _open.add(descriptor)
            try:
                _lock(descriptor, path)
                # The last holder may have removed the file since it was opened.
                if _is_at(descriptor, path):
                    try:
                        yield
                        return
                    finally:
                        with contextlib.suppress(OSError):
                            if descriptor in _open and _is_at(descriptor, path):
                                path.unlink()
            finally:
                _close(descriptor)

    def _lock(descriptor: int, path: Path) -> None:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise
        except OSError as error:
            warnings.warn(
                f"The file system of {str(path.parent)!r} has no locks ({error.strerror}). Make sure that only one run "
                "uses the folder at a time.",
                stacklevel=2,
            )

    def _is_at(descriptor: int, path: Path) -> bool:
        try:
            return os.path.samestat(os.fstat(descriptor), path.stat())
        except FileNotFoundError:
            return False

    def _close(*descriptors: int) -> None:
        for descriptor in _open.intersection(descriptors):
            _open.remove(descriptor)
            os.close(descriptor)

    # A forked child, such as a worker of a likelihood's pool, would keep the lock after its parent was killed.
    os.register_at_fork(after_in_child=lambda: _close(*_open))
