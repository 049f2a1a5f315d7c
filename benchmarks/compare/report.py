"""Keeps each section's rows as JSON, and writes the page and plots from all that are kept."""

import json
import platform
import re
from datetime import date
from importlib.metadata import PackageNotFoundError, version
from inspect import cleandoc
from pathlib import Path
from types import ModuleType
from typing import Any

from benchmarks.compare import plots
from benchmarks.compare.contenders import Row
from benchmarks.compare.sections import SECTIONS
from benchmarks.compare.setting import Setting
from benchmarks.compare.tables import table

FORMAT_VERSION = 1

_PREFACE = """# Comparison with peers

Every side has the same cores; a single-threaded peer runs one process on each. Compiling is left
out unless a row is about it. Peers are charged for sampling alone, and commands for their whole
process. "No deaths" is `selection=0`. Within each family, the index's instances go in turn to a
tuning half and a held-out half. A ratio over several graphs is their geometric mean."""


def save(out: Path, name: str, rows: list[Row], setting: Setting, seconds: float) -> None:
    record = {
        "format_version": FORMAT_VERSION,
        "date": date.today().isoformat(),
        "processor": _processor(),
        "versions": _versions(),
        **{key: getattr(setting, key) for key in ("cores", "half", "scale", "quick")},
        "seconds": seconds,
        "rows": rows,
    }
    (out / f"{name}.json").write_text(json.dumps(record, indent=1, allow_nan=False) + "\n")


def write(out: Path) -> Path:
    figures, parts, machines = [], [], {}
    for name, section in SECTIONS.items():
        if not (path := out / f"{name}.json").exists():
            continue
        record = json.loads(path.read_text())
        if record.get("format_version") != FORMAT_VERSION:
            raise SystemExit(f"{path} is in another format: measure it again with --only {name}")
        rows = [row for row in record["rows"] if "error" not in row]
        figures += _figures(section, rows)
        parts += _part(out, name, record, rows)
        machines[f"Measured on {record['processor']}, with {record['versions']}."] = None
    summary = table(["Measure", "All instances", "Held-out half"], figures)
    page = out / "results.md"
    text = "\n\n".join([_PREFACE, *machines, "## Summary", summary, *parts])
    page.write_text(text + "\n", encoding="utf-8")
    return page


def _figures(section: ModuleType, rows: list[Row]) -> list[list[str]]:
    if not rows or not hasattr(section, "summary"):
        return []
    held_out = [row for row in rows if row["half"] == "held-out"]
    others = dict(section.summary(held_out)) if held_out else {}
    return [[what, found, others.get(what, "")] for what, found in section.summary(rows)]


def _part(out: Path, name: str, record: dict[str, Any], rows: list[Row]) -> list[str]:
    section = SECTIONS[name]
    title, method = cleandoc(section.__doc__).split("\n\n", 1)
    parts = [f"## {title.rstrip('.')}", method]
    if rows:
        parts += section.tables(rows)
        if plot := getattr(section, "PLOT", None):
            plots.draw(plot, rows, out / f"{name}.png")
            parts.append(f"![{plot.label}]({name}.png)")
    if failed := [
        f"{row['solver']} on {row['instance']}" for row in record["rows"] if "error" in row
    ]:
        parts.append(f"**Failed** (see `{name}.json`): {'; '.join(failed)}.")
    flags = f"--only {name} --cores {record['cores']} --half {record['half']}"
    flags += " --quick" if record["quick"] else f" --scale {record['scale']:g}"
    return [*parts, f"`{flags}`, {record['date']}, {record['seconds']:.0f} s."]


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    found = info.exists() and re.search(r"model name\s*: (.+)", info.read_text())
    return found[1] if found else platform.processor() or platform.machine()


def _versions() -> str:
    def named(package: str) -> str:
        try:
            return f"{package} {version(package)}"
        except PackageNotFoundError:
            return f"no {package}"

    packages = map(named, ("ssmc-jax", "jax", "dwave-samplers", "openjij", "numba"))
    return ", ".join([f"Python {platform.python_version()}", *packages])
