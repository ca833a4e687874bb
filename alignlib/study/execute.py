"""Running one notebook with papermill, so that it either succeeds or changes nothing."""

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

from alignlib.errors import AlignError
from alignlib.runtime.progress import progress
from alignlib.study.destination import REPRODUCING, kernel_environment
from alignlib.study.notebook import Notebook, copy_helpers, write_notebook
from alignlib.study.provenance import PROVENANCE, read_provenance
from alignlib.study.saving import write_files


class Interrupted(AlignError):
    """A notebook was stopped, and did not fail."""


def execute(notebook: Notebook, parameters: dict[str, Any], root: Path, environment: dict[str, str]) -> None:
    """Run `notebook` in the study folder `root`, with extra `environment`, and save it in root/notebooks."""
    name = notebook.path.name
    failed = root / "data/cache/failed" / name
    count = sum(cell.cell_type == "code" for cell in notebook.content.cells) + bool(parameters)
    copy_helpers(notebook.path.parent, root / "notebooks")
    number = 0

    def on_cell_execute(**_: Any) -> None:
        nonlocal number
        number += 1  # as Jupyter numbers it
        advance()

    with (
        tempfile.TemporaryDirectory() as scratch,
        _restored_on_failure(root),
        progress("cell", count) as advance,
    ):
        draft = Path(scratch, "executed.ipynb")
        own = {"ALIGNLIB_CACHE": str(root / "data/cache/chunks"), REPRODUCING: str(notebook.path)}
        try:
            executed = papermill.execute_notebook(
                deepcopy(notebook.content),
                draft,
                parameters,
                cwd=root / "notebooks",
                kernel_name="python3",
                language="python",
                kernel_manager_class=_this_python(kernel_environment(scratch, environment | own)),
                start_timeout=300,
                progress_bar=False,
                request_save_on_cell_execute=False,
                on_cell_execute=on_cell_execute,
            )
        except papermill.PapermillExecutionError as error:
            write_files({failed: draft.read_bytes()})
            cause = " ".join(f"{error.ename}: {error.evalue}".removeprefix("AlignError: ").split())
            raise AlignError(f"{name}, cell [{number}]: {cause} (traceback in {failed})") from None
        except DeadKernelError:
            raise AlignError(
                f"{name}, cell [{number}]: Python died, most likely for lack of memory"
            ) from None
        # papermill returns as if all were well after Ctrl-C or sys.exit.
        statuses = [cell.metadata.papermill.status for cell in executed.cells if cell.cell_type == "code"]
        if any(status != "completed" for status in statuses):
            raise Interrupted(
                f"{name}, cell [{number}]: interrupted; run again with --from {notebook.number}"
            )
        write_notebook(executed, root / "notebooks" / name)
    failed.unlink(missing_ok=True)


def _this_python(environment: dict[str, str]) -> type:
    """A manager that starts the running interpreter, whatever kernel the user has installed as python3."""
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    # Output is not captured, so that a progress bar reaches the terminal, and not the notebook.
    command += ["--IPKernelApp.log_level=CRITICAL", "--IPKernelApp.capture_fd_output=False"]

    class Manager(AsyncKernelManager):
        kernel_spec = KernelSpec(argv=command, language="python")

        async def start_kernel(self, **arguments: Any) -> None:  # type: ignore[override]
            await super().start_kernel(**arguments | {"env": environment})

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
def _restored_on_failure(root: Path) -> Iterator[None]:
    """Undo the block's saved results if it fails, so that old and new are never mixed."""

    def present() -> set[Path]:
        return {*root.glob("data/**/*"), *root.glob("figures/**/*")}

    def recorded() -> set[Path]:
        return {root / name for name in (*read_provenance(root), PROVENANCE)}

    existing = present()
    backups = {path: path.read_bytes() for path in existing & recorded()}
    try:
        yield
    except BaseException:
        for path in (present() - existing) & recorded():
            path.unlink()
        write_files(backups)
        raise
