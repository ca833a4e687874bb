"""Running one notebook with papermill, so that it either succeeds or changes nothing."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any

import papermill
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode

from alignlib.errors import AlignError
from alignlib.runtime.files import replacing
from alignlib.study.destination import REPRODUCING
from alignlib.study.notebook import Notebook, helper_files, write_notebook
from alignlib.study.provenance import PROVENANCE, read_provenance


def execute(notebook: Notebook, parameters: dict[str, Any], root: Path, environment: dict[str, str]) -> None:
    """Run `notebook` in the study folder `root`, with extra `environment`, and save it in root/notebooks."""
    name = notebook.path.name
    failed = root / "data" / "cache" / "failed" / name
    count = sum(cell.cell_type == "code" for cell in notebook.content.cells) + bool(parameters)
    number = 0
    if notebook.path.parent != root / "notebooks":
        for path, code in helper_files(notebook.path.parent, root / "notebooks").items():
            with replacing(path) as copy:
                copy.write_bytes(code)

    def on_cell_execute(cell_index: int, **_: Any) -> None:
        nonlocal number
        number += 1  # as Jupyter numbers it
        if sys.stderr.isatty():
            print(f"{'':30}cell {number} of {count}", end="\r", file=sys.stderr, flush=True)

    with tempfile.TemporaryDirectory() as scratch, _restored_on_failure(root, Path(scratch)):
        draft = Path(scratch) / "executed.ipynb"
        defaults = {"IPYTHONDIR": scratch, "ALIGNLIB_CACHE": str(root / "data" / "cache" / "chunks")}
        defaults[REPRODUCING] = "1"
        # The workers fill the cores, and beside them the threads of a BLAS only spin.
        defaults["OPENBLAS_NUM_THREADS"] = os.environ.get("OPENBLAS_NUM_THREADS", "1")
        try:
            executed = papermill.execute_notebook(
                deepcopy(notebook.content),
                draft,
                parameters,
                cwd=root / "notebooks",
                kernel_name="python3",
                language="python",
                kernel_manager_class=_this_python(defaults | environment),
                start_timeout=300,
                progress_bar=False,
                request_save_on_cell_execute=False,
                on_cell_execute=on_cell_execute,
            )
        except papermill.PapermillExecutionError as error:
            with replacing(failed) as copy:
                shutil.copyfile(draft, copy)
            cause = " ".join(f"{error.ename}: {error.evalue}".removeprefix("AlignError: ").split())
            raise AlignError(f"{name}, cell [{number}]: {cause} (traceback in {failed})") from None
        except DeadKernelError:
            raise AlignError(
                f"{name}, cell [{number}]: Python died, most likely for lack of memory"
            ) from None
        finally:
            if sys.stderr.isatty():
                print(" " * 50, end="\r", file=sys.stderr, flush=True)
        # papermill returns as if all were well after Ctrl-C or sys.exit.
        if any(_unfinished(cell) for cell in executed.cells if cell.cell_type == "code"):
            raise AlignError(f"{name}, cell [{number}]: interrupted; run again with --from {notebook.number}")
        write_notebook(executed, root / "notebooks" / name)
    failed.unlink(missing_ok=True)


def _unfinished(cell: NotebookNode) -> bool:
    return bool(cell.metadata.papermill.status != "completed")


def _this_python(environment: dict[str, str]) -> type:
    """A manager that starts the running interpreter, whatever kernel the user has installed as python3."""
    options = [
        "--IPKernelApp.log_level=CRITICAL",
        # So that the progress counter reaches the terminal, and not the notebook.
        "--IPKernelApp.capture_fd_output=False",
    ]
    spec = KernelSpec(
        argv=[sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}", *options],
        language="python",
    )

    class Manager(AsyncKernelManager):
        @property
        def kernel_spec(self) -> KernelSpec:
            return spec

        async def start_kernel(self, **arguments: Any) -> None:  # type: ignore[override]
            inherited = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
            await super().start_kernel(**arguments | {"env": inherited | environment})

        async def shutdown_kernel(self, now: bool = False, restart: bool = False) -> None:  # type: ignore[override]
            """Let Python exit, which ends the workers in good order.

            Asked to shut down, a kernel would signal them for seconds instead, and leak their semaphores.
            """
            client = self.client()
            client.start_channels()
            try:  # only a busy kernel is interrupted: the signal also strikes workers that are tidying up
                await client.kernel_info(reply=True, timeout=2)
            except TimeoutError:
                await self.interrupt_kernel()
            client.execute("get_ipython().ask_exit()", silent=True)
            await self.finish_shutdown(waittime=30)  # seconds to finish the running chunks after Ctrl-C
            client.stop_channels()
            await self.cleanup_resources()

    return Manager


@contextmanager
def _restored_on_failure(root: Path, scratch: Path) -> Iterator[None]:
    """Undo the block's saved results if it fails, so that old and new are never mixed."""
    existing = {path for folder in ("data", "figures") for path in (root / folder).rglob("*")}
    recorded = [root / name for name in (*read_provenance(root), PROVENANCE)]
    backups = {path: scratch / str(index) for index, path in enumerate(recorded) if path in existing}
    for path, backup in backups.items():
        shutil.copyfile(path, backup)
    try:
        yield
    except BaseException:
        for name in (*read_provenance(root), PROVENANCE):
            if root / name not in existing and _is_inside(root / name, root):
                (root / name).unlink(missing_ok=True)
        for path, backup in backups.items():
            with replacing(path) as draft:
                shutil.copyfile(backup, draft)
        raise


def _is_inside(path: Path, root: Path) -> bool:
    return any(path.resolve().is_relative_to(root / folder) for folder in ("data", "figures"))
