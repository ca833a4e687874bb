"""What the terminal and the report both say: the verdict, what to move, how sure, and from which frames."""

from dataclasses import dataclass
from textwrap import fill

from alignlib.method import Status
from alignlib.report.messages import sentence
from alignlib.report.outcome import CUT_SHORT, Outcome
from alignlib.report.tables import Table, axis_table, job_table, move_table
from alignlib.report.tolerance import tolerance_in_words

PROBES = (
    "The large moves are probes: they misalign the bench on purpose, to learn from it. "
    "The move to alignment comes last."
)
_IN_SECTIONS = ("unused frame", "reference assumed", "reference unknown", "reference costs")  # findings
_WIDTH = 100  # of a line in the terminal


@dataclass(frozen=True)
class Section:
    heading: str
    lines: list[str]
    tables: list[Table]


def verdict_lines(outcome: Outcome) -> list[str]:
    """A line for each finding, but for those that the sections give. Several combinations get a line each."""
    verdict = outcome.verdict
    lines = [verdict.message] if verdict.message else []
    for finding in verdict.findings:
        if finding.kind not in _IN_SECTIONS:
            lines += sentence(finding, on_lines=True).splitlines()
    return lines


def sections(outcome: Outcome) -> list[Section]:
    moves, errors = [move_table(outcome)], [axis_table(outcome), job_table(outcome)]
    return [
        Section("What to move", _advice(outcome), [table for table in moves if table]),
        Section("How sure", _sureness(outcome), [table for table in errors if table]),
        Section("Frames", _frame_count(outcome.unused), []),
    ]


def as_text(outcome: Outcome, says_count: bool = False) -> str:
    """The whole for the terminal. Its first line begins with "Status:"."""
    count = f", after {_frames(len(outcome.steps))}" * says_count
    first, *others = verdict_lines(outcome) or [""]
    lines = [f"Status: {outcome.verdict.status}{count}. {first}".strip(), *map(_indented, others)]
    for section in sections(outcome):
        lines += ["", f"{section.heading}:", *map(_indented, section.lines)]
        for table in section.tables:
            lines += ["", _indented(table.caption), *(f"  {row}" for row in str(table).splitlines())]
    return "\n".join(lines)


def _advice(outcome: Outcome) -> list[str]:
    cause, move = outcome.verdict.cause, outcome.move
    if fault := outcome.fault:
        later = f"A replay of these frames ends with the status {fault.status}; `--replay` says why."
        advice = "No correction is given. Put the fault right, and then take new frames."
        return [advice] if fault == outcome.verdict else [later, advice]
    if cause == Status.RUNNING:
        return ["Nothing yet, since the run is still going.", PROBES]
    if cause == Status.ALIGNED:
        return ["Nothing. Leave the bench where it is."]
    if cause in CUT_SHORT:
        return ["No correction is given, since the run did not finish. `alignlib align --resume` goes on."]
    if move is None:
        return ["No correction is given, since the frames support none."]
    if cause == Status.UNDETERMINED:
        partial = "This move corrects only what the frames could tell, so it may not align the bench."
        return [partial] + ["The best next frame, given below, would tell more."] * outcome.is_estimate
    if marked := outcome.out_of_tolerance:
        verb = "is" if len(marked) == 1 else "are"
        return [f"By the estimate, {len(marked)} of {len(move)} axes {verb} out of tolerance."]
    return ["By the estimate, no axis is out of tolerance, so this move may gain little."]


def _sureness(outcome: Outcome) -> list[str]:
    if outcome.fault:
        return ["No estimate is shown, since the fault would make it and its error bars wrong."]
    if not outcome.has_estimate:
        return ["There is no estimate."]
    caveats = [each for each in outcome.verdict.findings if each.kind in _IN_SECTIONS[1:]]
    return _chance(outcome) + [*map(sentence, caveats)]


def _chance(outcome: Outcome) -> list[str]:
    if "confidence" not in outcome.found:
        return []
    lines = [f"{tolerance_in_words(outcome.system)}."]
    # An aligned run's verdict has stated the confidence, and an undetermined one's chance omits the unseen.
    if not outcome.is_estimate and outcome.verdict.cause not in (Status.ALIGNED, Status.UNDETERMINED):
        chance = float(outcome.found["confidence"])
        words = "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"
        lines.append(f"The chance that this held at the last frame is {words}.")
    return lines


def _frame_count(unused: list[str]) -> list[str]:
    lines = [f"{_frames(len(unused))} read, {unused.count('')} used."]
    for reason in dict.fromkeys(filter(None, unused)):
        numbers = [str(number) for number, each in enumerate(unused, 1) if each == reason]
        subject = f"Frame {numbers[0]} was" if len(numbers) == 1 else f"Frames {', '.join(numbers)} were"
        lines.append(f"{subject} not used: {reason}.")
    return lines


def _frames(count: int) -> str:
    return f"{count} frame{'s' * (count != 1)}"


def _indented(text: str) -> str:
    return fill(text, _WIDTH, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False)
