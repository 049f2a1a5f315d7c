"""Runs notebooks and stores them with small outputs. `make notebooks` calls it for all of them.

    python examples/refresh.py [NOTEBOOK ...]

A cell whose metadata names a `picture` also leaves its figure in docs/figures.
"""

import base64
import io
import sys
import time
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

HERE = Path(__file__).parent
COLOURS = 64


def smaller(picture: str) -> bytes:
    image, file = Image.open(io.BytesIO(base64.b64decode(picture))), io.BytesIO()
    image.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(
        file, "PNG", optimize=True
    )
    return file.getvalue()


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=HERE, timeout=600, record_timing=False, coalesce_streams=True)
    notebook.metadata["language_info"] = {"name": "python"}
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # What a progress bar leaves behind says nothing once the work is done.
        cell.outputs = [output for output in cell.outputs if is_worth_keeping(output)]
        for data in (x.data for x in cell.outputs if "image/png" in x.get("data", {})):
            picture = smaller(data["image/png"])
            data["image/png"] = base64.b64encode(picture).decode()
            if name := cell.metadata.get("picture"):
                (HERE.parent / "docs" / "figures" / name).write_bytes(picture)
    nbformat.write(notebook, path)


def is_worth_keeping(output) -> bool:
    text = output.get("text") or output.get("data", {}).get("text/plain", "")
    return bool(text.strip())


if __name__ == "__main__":
    for notebook_path in map(Path, sys.argv[1:] or sorted(HERE.glob("*.ipynb"))):
        began = time.monotonic()
        refresh(notebook_path)
        print(f"{notebook_path.name}: {time.monotonic() - began:.0f} s", flush=True)
