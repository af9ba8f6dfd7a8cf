"""Independent jobs, side by side on the machine's cores."""

import itertools
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from typing import TypeVar

import cloudpickle
import loky

from ccactors.core.errors import SettingError, WorkerError

T = TypeVar("T")

_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_IDLE_SECONDS = 30  # ends the processes of a study that was killed


def completed(jobs: Sequence[Callable[[], T]], processes: int) -> Generator[T, None, None]:
    """Each job's value as soon as it is known. Closing the generator ends the processes."""
    processes = min(processes, len(jobs))
    if processes <= 1:
        yield from (job() for job in jobs)
        return
    pool = loky.ProcessPoolExecutor(processes, timeout=_IDLE_SECONDS, env=_ONE_THREAD)
    try:
        futures = (pool.submit(_call, _packed(job)) for job in jobs)
        pending = set(itertools.islice(futures, 2 * processes))
        while pending:
            done, pending = wait(pending, return_when=FIRST_COMPLETED)
            for future in sorted(done, key=lambda future: future.exception() is not None):
                yield future.result()
            pending.update(itertools.islice(futures, len(done)))
    except loky.BrokenProcessPool as error:
        raise WorkerError(
            "a process of the study died; finished runs are saved. jobs=1 may show why"
        ) from error
    finally:
        pool.shutdown(kill_workers=True)


def _packed(job: Callable[[], T]) -> bytes:
    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:
        raise SettingError(f"a run cannot be sent to another process ({error}): use jobs=1") from error


def _call(packed: bytes) -> object:
    return cloudpickle.loads(packed)()
