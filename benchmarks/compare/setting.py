"""What one run of the benchmark was asked to do."""

from dataclasses import dataclass
from pathlib import Path

from benchmarks.compare.instances import Instance, listed


@dataclass(frozen=True)
class Setting:
    data: Path
    field: Path
    scratch: Path
    cores: int
    half: str
    scale: float  # multiplies every budget
    quick: bool
    commands: dict[str, list[str]]

    def instances(self, *families: str, names: tuple[str, ...] = ()) -> list[Instance]:
        """Those of the chosen half; in a quick run, two of each family."""
        chosen = [
            instance
            for instance in listed(self.data)
            if self.half in ("all", instance.half) and (not names or instance.name in names)
        ]
        most = 2 if self.quick else None
        groups = ([each for each in chosen if each.family == family] for family in families)
        return [instance for group in groups for instance in group[:most]]
