"""Running chunks of work on one core, all cores or a Dask cluster, with the same results on each.

The environment chooses where: ALIGNLIB_SCHEDULER is a Dask scheduler's address, ALIGNLIB_WORKERS the number
of local processes (default: every core), and ALIGNLIB_CACHE the folder for finished chunks.

joblib would not do: its Dask backend waits for ever on a chunk that kills its workers.
"""

import os
import shutil
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial
from itertools import islice
from operator import length_hint
from typing import Any

import cloudpickle
import loky
import scipy.linalg  # noqa: F401  (threads can be limited only in a BLAS that is already loaded)
from threadpoolctl import ThreadpoolController

from alignlib.errors import AlignError
from alignlib.runtime.chunk_store import cache_path, fingerprint, load_or_compute
from alignlib.runtime.progress import is_in_chunk, progress

Job = Callable[[], Any]  # gives one chunk's result, by computing it or by waiting for it

MAX_WORKER_DEATHS = 3

# loky replaces a worker that has idled or grown, and warns of it, though nothing is lost.
warnings.filterwarnings(
    "ignore", "A worker (stopped|was restarted) while some jobs were given|Sending large graph"
)
_thread_pools = cache(ThreadpoolController)  # finding them takes longer than a small chunk does


def map_chunks(function: Callable[[Any], Any], chunks: Iterable[Any], cache: str = "") -> Iterator[Any]:
    """`function(chunk)` for each chunk, in order, with two chunks a worker in memory at most.

    `function` must be pure: a random chunk carries its own seed. A call from inside a chunk runs in place.
    `cache` names a folder that keeps each result (an array, or a tuple of arrays) until the last is done,
    so that the same call resumes after an interruption.
    """
    total = length_hint(chunks)
    folder = cache_path(cache, function) if cache else None
    with _workers(total) as (start, count), progress("chunk", total or None) as advance:

        def begin(chunk: Any) -> Job:
            job = partial(_run, function, chunk)
            if not folder:
                return start(job)
            path = folder / fingerprint(chunk)
            return partial(load_or_compute, path, job if os.path.exists(path) else start(job))

        jobs = map(begin, chunks)
        running = deque(islice(jobs, 2 * count()))
        while running:
            result = running.popleft()()
            running += islice(jobs, max(0, 2 * count() - len(running)))
            advance()
            if folder and not running:  # before the last yield, which a caller's zip never returns from
                shutil.rmtree(folder, ignore_errors=True)
            yield result


def worker_count() -> int:
    """The number of local processes to use."""
    text = os.environ.get("ALIGNLIB_WORKERS", "").strip()
    if not text:
        return loky.cpu_count()
    if not text.isdecimal() or not 1 <= int(text) <= 1024:
        raise AlignError(
            f"ALIGNLIB_WORKERS is {text!r}; set it to a whole number from 1 to 1024, or unset it"
        )
    return int(text)


def connect(address: str) -> Any:
    """A client of the Dask scheduler at `address`."""
    try:
        from distributed import Client

        return Client(address, set_as_default=False)
    except ImportError:
        raise AlignError("a scheduler needs Dask: pip install distributed") from None
    except (OSError, ValueError) as error:
        raise AlignError(f"no Dask scheduler answers at {address} ({error}); check the address") from None


def _run(function: Callable[[Any], Any], chunk: Any) -> Any:
    token = is_in_chunk.set(True)
    try:
        with _thread_pools().limit(limits=1):  # a BLAS sums in an order that depends on its thread count
            return function(chunk)
    finally:
        is_in_chunk.reset(token)


@contextmanager
def _workers(chunk_count: int) -> Iterator[tuple[Callable[[Job], Job], Callable[[], int]]]:
    """A function that starts a job, and one that tells how many run at once: workers may join late."""
    count, address = worker_count(), os.environ.get("ALIGNLIB_SCHEDULER")
    if is_in_chunk.get() or chunk_count == 1 or (count == 1 and not address):
        yield lambda job: job, lambda: 1
    elif not address:
        yield partial(_start_locally, count), lambda: count
    else:
        client = connect(address)
        from distributed import KilledWorker

        def start(job: Job) -> Job:
            # Dask's own pickling would only name a function of a module that the workers may lack.
            return client.submit(_run_pickled, cloudpickle.dumps(job), pure=False).result

        try:
            yield start, lambda: max(1, sum(client.nthreads().values()))
        except KilledWorker as error:
            raise AlignError(
                "workers of the cluster kept dying on one chunk, most likely for lack of memory; "
                "give each more, and see their logs"
            ) from error
        finally:
            client.close()


def _run_pickled(job: bytes) -> Any:
    return cloudpickle.loads(job)()


def _start_locally(count: int, job: Job, tries: int = MAX_WORKER_DEATHS) -> Job:
    """One death fails every unfinished job of a local pool, so each is started again. Dask does so itself."""
    if not tries:
        raise AlignError(
            f"a worker died {MAX_WORKER_DEATHS} times on one chunk, most likely for lack of memory; "
            "set ALIGNLIB_WORKERS to fewer processes"
        )
    again = partial(_start_locally, count, job, tries - 1)
    try:
        future = loky.get_reusable_executor(count, timeout=120).submit(job)
    except BrokenExecutor:
        return again()

    def wait() -> Any:
        with suppress(BrokenExecutor):
            return future.result()
        return again()()

    return wait
