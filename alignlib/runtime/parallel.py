"""Running chunks of work on one core, all cores or a Dask cluster, with the same results on each.

The environment chooses where: ALIGNLIB_SCHEDULER is a Dask scheduler's address, ALIGNLIB_WORKERS the number
of local processes (default: every core), and ALIGNLIB_CACHE the folder for finished chunks.
"""

import os
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from operator import length_hint
from typing import Any, TypeVar

import loky
import scipy.linalg  # noqa: F401  (threads can be limited only in a BLAS that is already loaded)
from threadpoolctl import ThreadpoolController

from alignlib.errors import AlignError
from alignlib.runtime.chunk_store import ChunkStore
from alignlib.runtime.files import PathLike
from alignlib.runtime.progress import is_in_chunk, progress

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")
Submit = Callable[[Callable[[], Any]], Any]

MAX_WORKER_DEATHS = 3

# loky replaces a worker that has idled or grown, and warns of it, though nothing is lost.
warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")


@dataclass
class _Job:
    work: Callable[[], Any]
    key: str | None  # its name in the store
    future: Any = None  # None when it is to be read from the store or run in this process


def map_chunks(
    function: Callable[[Chunk], Result], chunks: Iterable[Chunk], cache: PathLike | None = None
) -> Iterator[Result]:
    """`function(chunk)` for each chunk, in order, with two chunks a worker in memory at most.

    `function` must be pure: a random chunk carries its own seed. A call from inside a chunk runs in place.
    `cache` names a store that keeps each result (an array, or a tuple or dict of arrays) until the last is
    done, so that the same call resumes after an interruption.
    """
    total, remaining = length_hint(chunks), iter(chunks)
    store = None if cache is None else ChunkStore.open(cache, function)
    jobs: deque[_Job] = deque()
    with _workers(total) as (submit, count), progress("chunk", total or None) as report:

        def fill() -> None:
            for chunk in islice(remaining, max(0, 2 * count() - len(jobs))):
                job = _Job(partial(_run, function, chunk), store.key(chunk) if store else None)
                if submit and not (store and job.key and store.has(job.key)):
                    job.future = submit(job.work)
                jobs.append(job)

        try:
            fill()
            while jobs:
                key = jobs[0].key
                result = store.read(key) if store and key else None
                if result is None:
                    result = _first_result(jobs, submit)
                    if store and key:
                        store.write(key, result)
                jobs.popleft()
                fill()
                report()
                if store and not jobs:  # before the last yield, which a caller's zip never returns from
                    store.remove()
                yield result
        finally:
            for job in jobs:
                if job.future is not None:
                    job.future.cancel()


def worker_count() -> int:
    """The number of local processes to use."""
    text = os.environ.get("ALIGNLIB_WORKERS", "").strip()
    if not text:
        return int(loky.cpu_count())
    if not text.isdecimal() or not 1 <= int(text) <= 1024:
        raise AlignError(
            f"ALIGNLIB_WORKERS is {text!r}; set it to a whole number from 1 to 1024, or unset it"
        )
    return int(text)


def connect(address: str) -> Any:
    """A client of the Dask scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise AlignError("a scheduler needs Dask: pip install distributed") from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise AlignError(f"no Dask scheduler answers at {address} ({error}); check the address") from None


def _run(function: Callable[[Chunk], Result], chunk: Chunk) -> Result:
    token = is_in_chunk.set(True)
    try:
        with _thread_pools().limit(limits=1):  # a BLAS sums in an order that depends on its thread count
            return function(chunk)
    finally:
        is_in_chunk.reset(token)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # finding them takes longer than a small chunk does


def _first_result(jobs: deque[_Job], submit: Submit | None) -> Any:
    if submit is None or jobs[0].future is None:
        return jobs[0].work()
    for _ in range(MAX_WORKER_DEATHS):
        try:
            return jobs[0].future.result()
        except BrokenExecutor:  # one death fails every unfinished job of a local pool; Dask retries by itself
            for job in jobs:
                if job.future is not None and isinstance(job.future.exception(), BrokenExecutor):
                    job.future = submit(job.work)
    raise AlignError(
        f"a worker died {MAX_WORKER_DEATHS} times on one chunk, most likely for lack of memory; "
        "set ALIGNLIB_WORKERS to fewer processes"
    )


@contextmanager
def _workers(chunk_count: int) -> Iterator[tuple[Submit | None, Callable[[], int]]]:
    """How to start a job (None: in this process), and how many run just now: workers may join late."""
    count, address = worker_count(), os.environ.get("ALIGNLIB_SCHEDULER")
    if is_in_chunk.get() or chunk_count == 1 or (count == 1 and not address):
        yield None, lambda: 1
    elif address:
        warnings.filterwarnings("ignore", "Sending large graph")
        client = connect(address)
        from distributed import KilledWorker

        try:
            yield partial(client.submit, _call, pure=False), lambda: max(1, sum(client.nthreads().values()))
        except KilledWorker as error:
            raise AlignError(
                "workers of the cluster kept dying on one chunk, most likely for lack of memory; "
                "give each more, and see their logs"
            ) from error
        finally:
            client.close()
    else:
        yield partial(_submit_locally, count), lambda: count


def _call(work: Callable[[], Result]) -> Result:
    return work()


def _submit_locally(count: int, work: Callable[[], Any]) -> Future[Any]:
    try:
        return loky.get_reusable_executor(count, timeout=120).submit(work)
    except BrokenExecutor as error:
        failed: Future[Any] = Future()
        failed.set_exception(error)
        return failed
