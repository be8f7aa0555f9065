"""A SQLite store is made under another name, so that it appears whole or not at all."""

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator
from pathlib import Path

_COMPANIONS = ("-journal", "-wal", "-shm")


@contextlib.contextmanager
def draft_of(path: Path, wait: float) -> Iterator[Path | None]:
    """An empty file that becomes `path` if it is filled. None if another writer made `path` meanwhile."""
    draft = Path(f"{path}-new")
    with _locked(Path(f"{path}-lock"), wait):
        if not path.exists():
            _remove(draft)  # what a killed writer left
            draft.touch(0o644)
            try:
                yield draft
                if draft.stat().st_size:
                    _remove(path, _COMPANIONS)  # or SQLite replays a deleted store's log into this one
                    draft.rename(path)
                    _sync(path.parent)
            finally:
                _remove(draft)
            return
    yield None


@contextlib.contextmanager
def _locked(path: Path, wait: float) -> Iterator[None]:
    deadline = time.monotonic() + wait
    while True:
        with path.open("a") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                is_ours = os.path.samestat(path.stat(), os.fstat(file.fileno()))  # its last holder removes it
            except (BlockingIOError, FileNotFoundError):
                is_ours = False
            if is_ours:
                try:
                    yield
                finally:
                    path.unlink()
                return
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.01)


def _remove(database: Path, endings: tuple[str, ...] = ("", *_COMPANIONS)) -> None:
    for ending in endings:
        Path(f"{database}{ending}").unlink(missing_ok=True)


def _sync(folder: Path) -> None:
    with contextlib.suppress(OSError):  # not every file system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
