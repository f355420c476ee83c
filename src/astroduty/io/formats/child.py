"""Running a reader in a child process, where a damaged file cannot hang or crash the user's.

The libraries for HDF5 and Parquet are compiled code that trusts the file. One child serves all
the reads of a session. It is a plain program and no process pool: a pool would need a ``__main__``
guard in the user's script, or fail inside the workers of the user's own.
"""

import atexit
import faulthandler
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from astroduty.common.errors import InputError
from astroduty.common.findings import listen, report
from astroduty.io.formats import content

SECONDS = 3.0  # Of processor time for any file, and 2 more for each megabyte.
_MEMORY = 2 * 2**30  # For any file, and 4 times its size more.
# No light curve packs 200 times smaller, so a small file is not let take gigabytes.
_LEAST_UNPACKED, _MOST_PACKING = 128 * 2**20, 200
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_SETTINGS = {
    # Pools of threads and of memory reserve room that would count against the cap.
    "ARROW_DEFAULT_MEMORY_POOL": "system",
    "OPENBLAS_NUM_THREADS": "1",
    # Even a group's list of links can ask for a filter, which HDF5 would look for on disk.
    "HDF5_PLUGIN_PRELOAD": "::",
}
_turns: dict[int, threading.Lock] = {}  # By process.


@cache
def _child_of(parent: int) -> subprocess.Popen[bytes]:
    """By process, since a fork must not share its parent's child."""
    child: Any = subprocess.Popen(
        [sys.executable, "-P", "-c", _PROGRAM, *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | _SETTINGS,
    )
    atexit.register(lambda: _stop(child) if os.getpid() == parent else None)
    if b"ready\n" not in child.stdout:  # It comes after whatever a site's hooks print.
        raise OSError(f"{sys.executable} did not start, and is needed to read this file safely")
    return child


def _stop(child: subprocess.Popen[bytes]) -> None:
    _child_of.cache_clear()
    with suppress(OSError), child:
        child.kill()


def in_child(job: Callable[[], Any], origin: str, size: int) -> Any:
    """``job()``, within limits that grow with the file's `size` in bytes."""
    unpacked = min(content.SIZE_LIMIT, max(_LEAST_UNPACKED, _MOST_PACKING * size))
    limits = SECONDS + 2e-6 * size, _MEMORY + 4 * size, unpacked
    with _turns.setdefault(os.getpid(), threading.Lock()):
        if _child_of(os.getpid()).poll() is not None:  # Something else has ended it.
            _stop(_child_of(os.getpid()))
        child: Any = _child_of(os.getpid())
        try:
            pickle.dump((job, *limits), child.stdin, protocol=5)
            child.stdin.flush()
            result, findings = pickle.load(child.stdout)
        except BaseException as error:  # Ctrl-C too, which the library would not heed.
            _stop(child)
            if not isinstance(error, EOFError | OSError | pickle.UnpicklingError):
                raise
            raise InputError(
                f"{origin}: the file is damaged, or unpacks to a vast size: its library hung or "
                "crashed on it. Copy the file again, or save it anew."
            ) from None
    report(*findings)
    if isinstance(result, Exception):
        raise result
    return result


_allowed = 0.0  # The seconds that the child's present job may take.


def serve() -> None:
    """The child's side: answer until the parent closes the pipe."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # A library's printing must not mix with the answers.
    # Loading a library may be slow, through no fault of the file's, so the clock starts again.
    sys.addaudithook(lambda event, _: _end_after(_allowed) if event == "import" else None)
    answers.write(b"\nready\n")
    while True:
        answers.flush()
        job, seconds, memory, content.SIZE_LIMIT = pickle.load(sys.stdin.buffer)
        _cap_memory(memory)
        _end_after(seconds)
        with listen(capture=True) as heard:
            try:
                result = job()
            except Exception as error:
                result = error.with_traceback(None)
        _end_after(0)
        pickle.dump((result, heard.findings), answers, protocol=5)
        del job, result


def _cap_memory(size: int) -> None:
    """Linux enforces this. Elsewhere, the checks of the declared sizes stand alone."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        for kind, soft in ((resource.RLIMIT_DATA, size), (resource.RLIMIT_CORE, 0)):
            resource.setrlimit(kind, (soft, resource.getrlimit(kind)[1]))


def _end_after(seconds: float) -> None:
    """Have the process ended even inside compiled code; 0 calls that off."""
    global _allowed
    _allowed = seconds
    if hasattr(signal, "setitimer"):  # Processor time, so that a busy machine fails no file.
        signal.setitimer(signal.ITIMER_PROF, seconds)
    elif seconds:
        faulthandler.dump_traceback_later(3 * seconds, exit=True)
    else:
        faulthandler.cancel_dump_traceback_later()
