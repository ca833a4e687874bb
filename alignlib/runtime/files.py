"""Reading text as people save it, and writing files so that a failure loses nothing."""

import errno
import math
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import charset_normalizer
import tenacity
from filelock import FileLock, SoftFileLock, Timeout

from alignlib.errors import AlignError

PathLike = str | os.PathLike[str]

# Latin-1 takes the bytes that Windows-1252 lacks, so a remark in any other code page does no harm.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
# By the place of the zero in the first two bytes. Offered for any file, these would win on short ones.
_WIDE_ENCODINGS = {0: ["utf_32", "utf_16_be"], 1: ["utf_16_le"]}
_MISREAD_MARKS = ("ÿþ", "þÿ", "ï»¿")  # byte-order marks as Windows-1252, which takes a damaged file

# Windows refuses a file while another program has it open. A virus scanner does so for a second or two.
patiently: Callable = tenacity.retry(
    retry=tenacity.retry_if_exception_type(PermissionError),
    wait=tenacity.wait_fixed(0.05),
    stop=tenacity.stop_after_delay(2),
    reraise=True,
)


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise AlignError(f"a file's path is needed, not {type(path).__name__}; give a str or a Path")
    return Path(path)


@contextmanager
def trying_to(task: str) -> Iterator[None]:
    """An error of the file system becomes an AlignError. The `task` follows "cannot"."""
    try:
        yield
    except OSError as error:
        raise AlignError(f"cannot {task}: {error.strerror or error}") from error


def read_bytes(path: PathLike, max_bytes: float, first: int = -1) -> bytes:
    """The whole file or its `first` bytes, refused unread if it is larger than `max_bytes`."""
    with trying_to(f"read {path}"):
        if as_path(path).exists() and not Path(path).is_file():
            raise AlignError(f"{path} is not a file")
        size = os.path.getsize(path)
        if size > max_bytes:
            raise AlignError(f"{path} is too large: it has {size:,} bytes; the limit is {max_bytes:,}")
        with open(path, "rb") as file:
            return file.read(first)


def read_text(path: PathLike, max_bytes: int) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or Windows-1252, with every kind of line end made "\\n"."""
    raw = read_bytes(path, max_bytes)
    encodings = _WIDE_ENCODINGS.get(raw[:2].find(0), _ENCODINGS)
    # Tables of numbers and units look like noise to its statistics, so it is given one character to judge.
    match = charset_normalizer.from_bytes(
        raw, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=encodings, preemptive_behaviour=False
    ).best()
    if match is None or str(match).startswith(_MISREAD_MARKS):
        raise AlignError(f"{path} is cut short or is not text; save it as UTF-8")
    return str(match).replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def _draft_of(target: Path) -> Iterator[Path]:
    """A temporary path beside the target, which is gone after the block."""
    draft = target.parent / f".{uuid.uuid4().hex[:8]}.{target.name}"
    with trying_to(f"write {target}"):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place only if the block succeeds."""
    with _draft_of(as_path(path)) as draft:
        yield draft
        with open(draft, "rb+") as written:
            os.fsync(written)
        patiently(os.replace)(draft, path)


def require_writable(path: PathLike) -> None:
    """Refuse, before the work, an output that could not be written after it."""
    if os.path.isdir(path):
        raise AlignError(f"{path} is a folder; give the output another name")
    with _draft_of(as_path(path)) as draft:
        draft.touch()


def sole_writer(folder: Path) -> AbstractContextManager:
    """Keep other writers out of a run's folder. The lock does not outlast this process if it is killed."""
    with trying_to(f"write in {folder}"), suppress(Timeout):
        try:
            return FileLock(folder / ".lock", timeout=0, fallback_to_soft=False).acquire()
        except OSError as error:
            if error.errno not in (errno.ENOLCK, errno.ENOTSUP, errno.ENOSYS):
                raise
        # On a share that has no locks, a file names its owner. The wait is for removing that of a dead one.
        return SoftFileLock(folder / ".owner", timeout=0.5).acquire()
    raise AlignError(f"{folder} is in use by another run; wait for that to end, or stop it")
