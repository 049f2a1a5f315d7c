import bz2
import gzip
import io
import lzma
import subprocess
import sys
import tarfile
import tracemalloc
import zipfile

import pytest

import ssmc_jax as ssmc
from ssmc_jax.formats import stream

pytestmark = pytest.mark.filterwarnings("error")

CNF = "c café\np cnf 3 2\n1 -2 0\n-1 3 0\n"
FILES = [
    (CNF, None),
    ("p wcnf 2 2 100\n100 1 2 0\n1.5e1 -1 0\n", None),
    ("c new\nh 1 2 0\n150 -1 0\n", None),
    ("# graph\n3 2\n1 2 400\n2 3 -1.5\n", None),
    ("p qubo 0 2 1 1\n0 0 -1\n0 1 2\n", None),
    ("2 2\n1 1 -1\n1 2 2\n", "mqlib"),
    ("1\n2 2\n1 1 -1\n1 2 2\n", "orlib"),
]
ENCODINGS = ["utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]
REPLACEMENTS = [
    *(("\n", end) for end in ["\r\n", "\r", "\r\r\n", "\u2028", " \n\n\t", "\n\ufeff"]),
    *((" ", gap) for gap in ["\t", "   ", ",", ", ", ";", "|", "\xa0"]),
    ("-", "\u2212"),
]
PACKERS = [gzip.compress, bz2.compress, lambda data: lzma.compress(data, preset=0)]


@pytest.mark.parametrize(("text", "format"), FILES)
def test_another_spelling_gives_the_clean_result(parse, table, text, format):
    variants = [
        *(text.encode(encoding) for encoding in ENCODINGS),
        *(text.replace(old, new) for old, new in REPLACEMENTS),
        *(pack(text.encode("utf-16")) for pack in PACKERS),
        *(pack(text[:9].encode()) + pack(text[9:].encode()) for pack in PACKERS),
        gzip.compress(bz2.compress(text.encode())),
        text.replace(" ", "\xa0").encode("latin-1"),
        "".join('"' + '","'.join(line.split()) + '"\n' for line in text.splitlines()),
        b"c \x00\x85\xff\xe2\x80\xa8 9\n" + text.encode(),
        text.upper(),
        text.rstrip(),
        text + "\x1a",
    ]
    clean = table(parse(text, format))
    for variant in variants:
        assert table(parse(variant, format)) == clean, variant


class Trickle(io.BytesIO):
    """A pipe that gives one byte at a time."""

    def read(self, size):
        return super().read(1)


def test_paths_streams_and_standard_input(tmp_path, monkeypatch, table):
    packed = gzip.compress(CNF.encode("utf-16"))
    path = tmp_path / "no suffix"
    path.write_bytes(packed)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(packed)))
    for source in (path, str(path), "-", io.StringIO(CNF), Trickle(packed)):
        assert table(ssmc.read(source)) == [0, 0, 1, 1, 1, 0, 1, 0]
    assert not sys.stdin.closed


def test_unreadable_paths_are_named_on_one_line(tmp_path):
    with pytest.raises(ssmc.InputError, match=r"a\\nb\\x1b: No such file"):
        ssmc.read(tmp_path / "a\nb\x1b")
    with pytest.raises(ssmc.InputError, match="directory"):
        ssmc.read(tmp_path)


@pytest.mark.parametrize("pack", PACKERS)
def test_broken_archives_are_refused(parse, pack):
    packed = pack(CNF.encode())
    with pytest.raises(ssmc.InputError, match="truncated"):
        parse(packed[:-3])
    with pytest.raises(ssmc.InputError, match="damaged"):
        parse(packed[:20] + bytes(8) + packed[28:])


def test_other_archives_are_named(parse):
    zipped, tarred = io.BytesIO(), io.BytesIO()
    with zipfile.ZipFile(zipped, "w") as archive:
        archive.writestr("a.cnf", CNF)
    with tarfile.open(fileobj=tarred, mode="w:gz", format=tarfile.USTAR_FORMAT) as archive:
        archive.addfile(tarfile.TarInfo("clauses.cnf"))
    for kind, file in (("zip", zipped), ("tar", tarred)):
        with pytest.raises(ssmc.InputError, match=f"a {kind} archive"):
            parse(file.getvalue())


@pytest.mark.parametrize(
    ("limit", "content", "cause"),
    [
        ("LINE_BYTES", b"p cnf 1 1\n" + b"1 " * 2**22, "line 2: the line is longer"),
        ("UNPACKED_BYTES", b"\n" * 2**23, "larger than the limit"),
        ("ARCHIVE_ALLOWANCE", b"\n" * 2**23, "times its size"),
    ],
    ids=["line", "size", "ratio"],
)
def test_limits_stop_an_archive_early(parse, monkeypatch, limit, content, cause):
    monkeypatch.setattr(stream, limit, 2**16)
    packed = bz2.compress(content[: 2**16]) * 128 if b"p" not in content else gzip.compress(content)
    parse(CNF)  # imports are not the reader's memory
    tracemalloc.start()
    try:
        with pytest.raises(ssmc.InputError, match=cause):
            parse(packed)
        assert tracemalloc.get_traced_memory()[1] < len(content) / 2
    finally:
        tracemalloc.stop()


def test_a_vast_file_is_refused_unread(tmp_path):
    with open(tmp_path / "vast", "wb") as file:
        file.truncate(stream.UNPACKED_BYTES + 1)
    with pytest.raises(ssmc.InputError, match="larger than the limit"):
        ssmc.read(tmp_path / "vast")


def test_reading_needs_only_numpy_and_the_names_not_even_that():
    script = """
import sys, ssmc_jax
from ssmc_jax.formats import FORMATS
assert "numpy" not in sys.modules
ssmc_jax.write(ssmc_jax.read("-"), "-")
assert not {"jax", "scipy"} & set(sys.modules)
"""
    content = b"p cnf 1 1\n1 0\n"
    assert subprocess.check_output([sys.executable, "-c", script], input=content) == content
