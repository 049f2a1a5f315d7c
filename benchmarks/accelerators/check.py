"""Compile every program of the table for an absent device, with x64 off and on.

    python -m benchmarks.accelerators.check {gpu,tpu} [PATTERN]

A fault in a compiler can abort the process, so a child does the work and another takes over.
"""

import re
import subprocess
import sys
import time

import jax

from benchmarks.accelerators import reading
from benchmarks.accelerators.absent import branches_of, lowered
from benchmarks.accelerators.programs import PROGRAMS, SCATTERING, WAITING


def faults_of(name: str, platform: str) -> list[str]:
    program = lowered(PROGRAMS[name](), platform)
    source, text = program.as_text(), program.compile().as_text()
    counts = {
        "products with no stated precision": len(reading.vague_products(source)),
        "scatters": reading.scatters(source) + reading.scatters(text),
        "marks for a CPU's compiler": source.count("xla_cpu"),
    }
    if any(part in name for part in SCATTERING):
        del counts["scatters"]
    if platform == "gpu" and not any(part in name for part in WAITING):
        counts["waits for the host in a step"] = reading.Compiled(text).waits_in_a_step()
    return [f"{count} {what}" for what, count in counts.items() if count]


def child(platform: str, double: str, *names: str) -> None:
    jax.config.update("jax_enable_x64", double == "on")
    with branches_of(platform):
        for name in names:
            began = time.perf_counter()
            try:
                faults = faults_of(name, platform)
            except Exception as error:
                faults = [f"{type(error).__name__}: {error}".replace("\n", " ")[:400]]
            verdict = f"FAILED, {'; '.join(faults)}" if faults else "ok"
            print(f"{verdict} ({time.perf_counter() - began:.1f} s)", flush=True)


def main(platform: str, pattern: str = "") -> int:
    failed = passed = 0
    for double in ("off", "on"):
        left = [name for name in PROGRAMS if re.search(pattern, f"x64 {double}: {name}")]
        while left:
            command = [sys.executable, "-m", __spec__.name, "--child", platform, double, *left]
            with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
                verdict = "begun"
                while left and verdict:
                    verdict = process.stdout.readline().strip()
                    print(
                        f"{platform}, x64 {double}: {left.pop(0)}: {verdict or 'ABORTED'}",
                        flush=True,
                    )
                    passed += verdict.startswith("ok")
                    failed += not verdict.startswith("ok")
    print(f"{platform}: {passed} compiled, {failed} failed")
    return int(failed > 0 or not passed)


if __name__ == "__main__":
    sys.exit(child(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main(*sys.argv[1:]))
