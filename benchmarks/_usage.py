"""The time and memory of a command, with every process that it starts."""

import os
import platform
import subprocess
import time
from contextlib import suppress

import psutil


def measure(command, **options):
    """Wall seconds, and the peak in GB of the resident memory summed over the process tree."""
    start, peak = time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL, **options) as process:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):  # one ended while being read; the next sample serves
                tree = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in tree))
            time.sleep(0.1)
    if process.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed")
    return time.perf_counter() - start, peak / 1e9


def machine():
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
