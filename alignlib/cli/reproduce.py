"""Run the study's notebooks in order: once, or for each value of a sweep."""

import os
import re
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from alignlib.errors import AlignError
from alignlib.paper.model import require_axes
from alignlib.report.text import tell
from alignlib.runtime.files import read_text, sole_writer
from alignlib.runtime.parallel import connect, worker_count
from alignlib.study.destination import REPLACED, is_checkout, numbered
from alignlib.study.execute import Interrupted, execute
from alignlib.study.notebook import copy_helpers, current_study, is_study, refuse_unknown
from alignlib.study.plan import COPIES, Plan, make_plan, values_for
from alignlib.study.provenance import PROVENANCE, changed_parameters, results_of
from alignlib.study.reuse import has_run, is_up_to_date, set_aside, take_over
from alignlib.study.saving import ASKED_FORMATS, parse_formats, write_files
from alignlib.study.workspace import shipped

SWEEP = Path(".sweep")  # marks a sweep's folder. It holds the parameter's name, and then the settings


def run(args: Namespace) -> None:
    given, out = dict(args.parameters), args.out
    if "out" in given:  # the notebooks' name for --out
        if out:
            raise AlignError("--out and -p out are both given; give one of them")
        out = Path(given.pop("out"))
    formats = parse_formats(given.pop("formats")) if "formats" in given else ()
    if args.sweep:
        _sweep(args, given, out, formats)
    else:
        _run_once(args, given, out, formats)


def _run_once(args: Namespace, given: dict[str, str], out: Path | None, formats: tuple[str, ...]) -> None:
    source = _source(out)
    plan = make_plan(source, args.profile, given)
    chosen = _chosen(plan, args)
    # Parameters choose the default folder, so a run that resumes gives those of its earlier notebooks too.
    up_to_last = [each for each in plan.notebooks.values() if each.number <= args.last]
    refuse_unknown(
        given.keys() - {"system"}, [plan.notebooks[name] for name in chosen] if out else up_to_last
    )
    usual = {name: values_for(each, "paper", {}, source) for name, each in plan.notebooks.items()}
    edits = [  # defaults that were edited and saved since the checkout's results were made
        f"{parameter} in notebook {name[:2]}"
        for name in chosen
        if is_checkout(source)
        for parameter in changed_parameters(source, name, plan.notebooks[name].defaults)
    ]
    is_changed = args.profile != "paper" or edits or plan.values != usual

    if out and is_changed and is_checkout(out):
        raise AlignError(f"--out {out} holds the committed study; give a changed run another folder")
    if not (out or is_changed) and source == current_study():
        out = source
    out = (out or _free_folder(_folder_name(args, given, bool(edits)), COPIES, plan.settings())).resolve()
    if (out / SWEEP).exists():
        raise AlignError(f"--out {out} holds a sweep; give --sweep too, or another folder")
    if edits:
        tell("defaults were edited", edits=edits, provenance=PROVENANCE)
    environment = _environment(args.scheduler, formats)
    if out != source:
        write_files({out / COPIES: plan.settings().encode()})

    for count, name in enumerate(chosen, 1):
        tell("notebook begins", count=count, total=len(chosen), name=name)
        _execute(plan, name, out, environment)
    _tell_skipped(plan, args)
    tell("study is in", folder=out)


def _sweep(args: Namespace, given: dict[str, str], out: Path | None, formats: tuple[str, ...]) -> None:
    from alignlib.study.collect import remove_collection, stack_tables, write_collection

    parameter = args.sweep[0]
    plans = _plans(args, given)
    first, _ = next(iter(plans.values()))
    settings = f"{parameter}\n{first.settings(but=parameter)}"
    out = (out or _free_folder(f"{_folder_name(args, given)}-sweep-{parameter}", SWEEP, settings)).resolve()
    if (out / SWEEP).is_file():
        is_free = read_text(out / SWEEP, 1_000_000).startswith(f"{parameter}\n")
    else:
        is_free = not (is_study(out) or (out / "figures").exists())
    if not is_free:
        raise AlignError(f"--out {out} holds a study, or another parameter's sweep; give a new folder")
    environment = _environment(args.scheduler, formats)

    with sole_writer(out):
        write_files({out / SWEEP: settings.encode()})
        remove_collection(out / "figures", parameter)
        found, failed = [], []
        for label, (plan, value) in plans.items():
            tell("value begins", label=label)
            try:
                for name in _run_value(plan, args, out / label, formats, environment):
                    tables = (key for key in results_of(out / label, name) if key.endswith(".csv"))
                    found += [(value, out / label, table) for table in tables]
            except Interrupted:
                raise
            except AlignError as error:
                tell("value failed", error=str(error))
                failed.append(label)
        rules = [each.rules for each in first.notebooks.values()]
        main = {table: choice for each in rules for table, choice in each.get("main_results", {}).items()}
        formats = formats or parse_formats(
            next(iter(first.notebooks.values())).defaults.get("formats", "png")
        )
        write_collection(out / "figures", stack_tables(parameter, found), main, formats)
    tell("sweep is in", folder=out, figures=out / "figures")
    if failed:
        raise AlignError(
            f"{', '.join(failed)} failed, as shown above, and the other values are collected; "
            "the same command tries again"
        )


def _run_value(
    plan: Plan, args: Namespace, folder: Path, formats: tuple[str, ...], environment: dict[str, str]
) -> Iterator[str]:
    """Bring one value's folder up to date, and give each notebook's name as soon as it is done."""
    write_files({folder / COPIES: plan.settings().encode()})
    for name in plan.unfit:  # which may have suited the system before an edit
        set_aside(folder, name)
    # The study itself, or one of its runs, may hold a notebook that --from leaves out.
    studies = [plan.source, *sorted((current_study() or Path.cwd()).glob("runs/*"))]
    names = plan.between(0, args.last)
    for count, name in enumerate(names, 1):
        tell("notebook begins", count=count, total=len(names), name=name)
        if plan.notebooks[name].number < args.first:
            if not _reuse(plan, name, folder, formats, studies):
                tell("notebook is left out")
        elif not _reuse(plan, name, folder, formats, []):
            _execute(plan, name, folder, environment)
        yield name
    _tell_skipped(plan, args)


def _plans(args: Namespace, given: dict[str, str]) -> dict[str, tuple[Plan, Any]]:
    """Each value's plan, and the value as a table shows it, by the name of its folder."""
    parameter, listed = args.sweep
    if parameter in ("out", "formats"):
        raise AlignError(f"{parameter} changes no result, so it cannot be swept; give it with -p")
    if parameter in given:
        raise AlignError(f"{parameter} is given with both --sweep and -p; leave one of them out")
    plans: dict[str, tuple[Plan, Any]] = {}
    for text in map(str.strip, listed.split(",")):
        if not text:
            raise AlignError(f"--sweep {parameter} {listed} has an empty value; write them as in 4,6,10")
        plan = make_plan(_source(None), args.profile, given | {parameter: text})
        _chosen(plan, args)
        names = plan.between(0, args.last)
        refuse_unknown({parameter, *given.keys() - {"system"}}, [plan.notebooks[name] for name in names])
        label = f"{parameter}=" + re.sub(r'[\\/:*?"<>|]', "_", text)
        for other, (earlier, _) in plans.items():  # some disks ignore a name's case
            if earlier.values == plan.values or other.casefold() == label.casefold():
                raise AlignError(f"--sweep has {parameter}={text} after {other}; give each value once")
        value = next(plan.values[name][parameter] for name in names if parameter in plan.values[name])
        value = value[0] if isinstance(value, list | tuple) else value
        plans[label] = plan, text if isinstance(value, Path) else value
    return plans


def _reuse(plan: Plan, name: str, folder: Path, formats: tuple[str, ...], studies: list[Path]) -> bool:
    """Give `folder` a finished run of the notebook, from any value of the sweep or from one of `studies`.

    If there is none, it is left with nothing of that notebook. `studies` are given for a notebook that will
    not be run, and its run is then good enough in any formats.
    """
    holders = [folder, *sorted(folder.parent.glob("*=*")), *studies]
    holders = [each for each in holders if has_run(each, plan, name, folder)]
    holder = next((each for each in holders if studies or is_up_to_date(each, plan, name, formats)), None)
    if holder == folder:
        tell("notebook was finished")
        return True
    kept = set_aside(folder, name)
    if kept:
        tell("results were kept", folder=kept)
    if holder:
        copy_helpers(plan.source / "notebooks", folder / "notebooks")
        take_over(holder, plan, name, folder)
        tell("notebook is shared", folder=holder)
    return bool(holder)


def _chosen(plan: Plan, args: Namespace) -> list[str]:
    """The notebooks to run. Refuses a system that none of them can use."""
    chosen = plan.between(args.first, args.last)
    if not chosen:
        reasons = [why for name, why in plan.unfit.items() if args.first <= int(name[:2]) <= args.last]
        if reasons:
            raise AlignError(
                f"there is no notebook to run on this system ({reasons[0]}); `alignlib align` needs none"
            )
        raise AlignError(
            f"--from and --to leave no notebook to run; the study has {', '.join(plan.notebooks)}"
        )
    require_axes(plan.system)
    return chosen


def _tell_skipped(plan: Plan, args: Namespace) -> None:
    for name, reason in plan.unfit.items():
        if args.first <= plan.notebooks[name].number <= args.last:
            tell("notebook is skipped", name=name, reason=reason)


def _execute(plan: Plan, name: str, out: Path, environment: dict[str, str]) -> None:
    start, kept = time.monotonic(), set(out.glob(f"{REPLACED}/*"))
    execute(plan.notebook(name, out), plan.overrides(name, out), out, environment)
    for folder in sorted(set(out.glob(f"{REPLACED}/*")) - kept):
        tell("results were kept", folder=folder)
    tell("notebook done", seconds=time.monotonic() - start)


def _source(out: Path | None) -> Path:
    """The study whose notebooks to run: the one at `out`, the one we are in, or alignlib's own."""
    if out and is_study(out) and not (out / COPIES).exists():
        return out.resolve()
    return current_study() or shipped("notebooks").parent.resolve()


def _folder_name(args: Namespace, given: dict[str, str], has_edits: bool = False) -> str:
    name = args.profile + (f"-{Path(given['system']).stem}" if "system" in given else "")
    return f"{name}-changed" if has_edits or given.keys() - {"system"} else name


def _free_folder(name: str, marker: Path, settings: str) -> Path:
    """The first under runs/ with this name that holds no run, or one whose `marker` has these settings."""

    def is_free(folder: Path) -> bool:
        if (folder / marker).is_file():
            return read_text(folder / marker, 1_000_000) == settings
        return not any(folder.glob("*"))

    return next(filter(is_free, numbered((current_study() or Path.cwd()) / "runs" / name)))


def _environment(scheduler: str | None, formats: tuple[str, ...]) -> dict[str, str]:
    """The kernels' settings, tried here first so that a bad one is refused before anything runs."""
    worker_count()
    environment = {ASKED_FORMATS: ",".join(formats)} if formats else {}
    address = scheduler or os.environ.get("ALIGNLIB_SCHEDULER")
    if address:
        connect(address).close()
        environment["ALIGNLIB_SCHEDULER"] = address
    return environment
