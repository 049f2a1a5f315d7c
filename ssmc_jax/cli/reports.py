"""The three forms of a search's output: for people, JSON, and the MaxSAT Evaluation's lines."""

import json
import re
import sys
from collections.abc import Mapping

from ssmc_jax import __version__
from ssmc_jax.cli.messages import one_line, tell
from ssmc_jax.cli.outcome import About, Outcome

_VERDICTS = {
    "optimal": ("OPTIMUM FOUND", 30),
    "feasible": ("SATISFIABLE", 10),
    "infeasible": ("UNSATISFIABLE", 20),
    "unknown": ("UNKNOWN", 0),
}
_GLOSSES = {
    "optimal": "proved",
    "feasible": "the best found; not proved optimal",
    "infeasible": "proved: the hard clauses cannot all hold",
    "unknown": "no feasible assignment was found",
}


class Report:
    """For people: a table at the end, and remarks on standard error."""

    shows_progress = True

    def __init__(self) -> None:
        self.about = About()

    def begin(self, about: About) -> None:
        """The problem has been read."""
        self.about = about

    def remark(self, text: str) -> None:
        tell(text)

    def improve(self, outcome: Outcome) -> None:
        """There is a better answer, or newer figures for the same one."""

    def finish(self, outcome: Outcome) -> int:
        """Prints the answer and gives the exit status."""
        rows = {}
        if outcome.assignment is not None:  # first, so that a long one scrolls nothing else away
            rows["assignment"] = outcome.assignment
            if labelled := self.about.labelled(outcome.assignment):
                rows["labelled"] = " ".join(f"{_word(name)}={x}" for name, x in labelled.items())
            rows["objective"] = f"{outcome.objective} ({self.about.meaning})"
        if self.about.format is not None:
            rows["format"] = self.about.format
        rows["status"] = f"{outcome.status} ({_GLOSSES[outcome.status]})"
        rows["updates"] = f"{outcome.updates:,}"
        rows["seconds"] = _seconds_in_words(outcome)
        print_table(rows)
        return 0


class JsonReport(Report):
    def finish(self, outcome: Outcome) -> int:
        seconds = {name: round(getattr(outcome, name), 6) for name in ("read", "compile", "search")}
        rest: dict[str, object] = {
            "seconds": seconds,
            "format": self.about.format,
            "sense": self.about.sense,
        }
        if self.about.labels is not None:
            rest["labelled"] = self.about.labelled(outcome.assignment)
        # By hand, since the json module would round a decimal objective.
        print(
            f'{{"status": "{outcome.status}", "objective": {outcome.objective or "null"}, '
            f'"assignment": {json.dumps(outcome.assignment)}, "updates": {outcome.updates}, '
            + json.dumps(rest).removeprefix("{"),
            flush=True,
        )
        return 0


class EvaluationReport(Report):
    """Remarks are comments on standard output: the evaluation's harness merges the two streams."""

    shows_progress = False

    def __init__(self) -> None:
        super().__init__()
        self._announced: str | None = None

    def begin(self, about: About) -> None:
        self.remark(f"ssmc {__version__}; format: {about.format}; objective: {about.meaning}")

    def remark(self, text: str) -> None:
        print(f"c {one_line(text)}", flush=True)

    def improve(self, outcome: Outcome) -> None:
        if outcome.objective not in (None, self._announced):
            self._announced = outcome.objective
            print(f"o {outcome.objective}", flush=True)

    def finish(self, outcome: Outcome) -> int:
        self.improve(outcome)
        self.remark(f"updates {outcome.updates}; seconds: {_seconds_in_words(outcome)}")
        verdict, exit_status = _VERDICTS[outcome.status]
        values = "" if outcome.assignment is None else f"\nv {outcome.assignment}"
        print(f"s {verdict}{values}", flush=True)
        return exit_status


def print_table(rows: Mapping[str, str]) -> None:
    print("\n".join(f"{name:<12}{text}" for name, text in rows.items()), flush=True)


def _word(label: str) -> str:
    """As one word that any terminal shows as it is."""
    encoding = getattr(sys.stdout, "encoding", None) or "ascii"
    word = label if re.fullmatch(r"[\w.-]+", label) else repr(label)
    return word.encode(encoding, "backslashreplace").decode(encoding)


def _seconds_in_words(outcome: Outcome) -> str:
    return f"read {outcome.read:.3f}, compile {outcome.compile:.3f}, search {outcome.search:.3f}"
