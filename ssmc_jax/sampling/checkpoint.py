"""A tally on disk.

The file is a line with the format's version, a line with the SHA-256 of the rest, a line of JSON,
and then arrays in NumPy's .npy format, none of them pickled.
"""

import errno
import hashlib
import io
import json
import os
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh

from ssmc_jax.errors import InputError
from ssmc_jax.files import replacing
from ssmc_jax.sampling.devices import from_leader
from ssmc_jax.sampling.tally import Tally

_SIGNATURE = b"ssmc-checkpoint "
_VERSION = b"1"


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], settings: dict[str, str], mesh: Mesh) -> None:
        self._path = Path(os.path.realpath(os.path.expanduser(path)))
        self._name, self._settings, self._mesh = os.fspath(path), settings, mesh

    def resume(self, empty: Tally, most_runs: int | None) -> Tally:
        """The stored tally. A new file is written now, so that a bad path fails at once."""
        found = from_leader(self._mesh, self._read)
        if not found:
            self.save(empty)
            return empty
        tally = self._decoded(found, empty)
        if most_runs is not None and tally.runs > most_runs:
            raise self._refusal(f"holds {tally.runs:,} runs, more than the {most_runs:,} asked for")
        return tally

    def save(self, tally: Tally) -> None:
        from_leader(self._mesh, lambda: self._write(tally))

    def _read(self) -> bytes:
        if not self._path.exists():
            return b""
        if not self._path.is_file():
            raise OSError(errno.EINVAL, "a checkpoint must be a plain file", self._name)
        with open(self._path, "rb") as file:
            start = file.read(len(_SIGNATURE))
            return start + file.read() if start == _SIGNATURE else b"something else"

    def _write(self, tally: Tally) -> bytes:
        header = {"settings": self._settings, "folded": tally.folded, "seconds": tally.seconds}
        body = io.BytesIO()
        body.write(json.dumps(header).encode() + b"\n")
        for leaf in jax.tree.leaves((tally.states, tally.waiting)):
            np.save(body, leaf, allow_pickle=False)
        try:
            with replacing(self._path) as file:
                file.write(b"%b%b\n%b\n" % (_SIGNATURE, _VERSION, _checksum(body.getvalue())))
                file.write(body.getvalue())
        except OSError as error:
            cause = f"cannot write the checkpoint ({error.strerror}); an earlier one is unchanged"
            raise OSError(error.errno, cause, self._name) from error
        return b""

    def _decoded(self, found: bytes, empty: Tally) -> Tally:
        file = io.BytesIO(found)
        if file.read(len(_SIGNATURE)) != _SIGNATURE:
            raise self._refusal("is damaged, or is some other file")
        version, checksum = file.readline().strip(), file.readline().strip()
        if version != _VERSION and version.isdigit():
            raise self._refusal(f"has format {version[:9].decode()}, which needs another ssmc-jax")
        if version != _VERSION or checksum != _checksum(found[file.tell() :]):
            raise self._refusal("is damaged")
        header = json.loads(file.readline())
        for name, value in self._settings.items():
            if header["settings"].get(name) != value:
                raise self._refusal(f"is from other settings: it has another {name}")
        states, waiting = jax.tree.map(
            lambda _: np.load(file, allow_pickle=False), (empty.states, empty.waiting)
        )
        # .npy does not know bfloat16 and its kin by name.
        waiting = jax.tree.map(lambda got, blank: got.view(blank.dtype), waiting, empty.waiting)
        return replace(
            empty,
            states=states,
            waiting=waiting,
            folded=header["folded"],
            seconds=header["seconds"],
        )

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"{self._name}: the checkpoint {cause}; it is unchanged, so move it or name another"
        )


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()
