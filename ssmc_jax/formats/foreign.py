"""Formats that are not read, but are known well enough to say how to convert them."""

import re

from ssmc_jax.formats.names import Reading, suffixes

_BY_DIMOD = "dimod.cqm_to_bqm, and save that with to_file"
_AS_LP = f"write it as LP with its own tools, then use dimod.lp.load and {_BY_DIMOD}"

# Each with its suffixes, the lines that all must be there, and the way to a model.
_CONSTRAINED = [
    (
        "an OPB file, of pseudo-Boolean constraints",
        ("opb", "wbo"),
        [
            rb"^\*[ \t]*#variable=|"
            rb"^[ \t]*(?:min:|\[\d+\])?[ \t]*[-+]?\d+[ \t]+~?x\d+\b[^\n]*;[ \t]*$"
        ],
        f"build a dimod.ConstrainedQuadraticModel of it, then use {_BY_DIMOD}",
    ),
    (
        "an MPS file",
        ("mps", "qps"),
        [rb"^[ \t]*ROWS[ \t]*$", rb"^[ \t]*[NELG][ \t]+\S+[ \t]*$"],
        _AS_LP,
    ),
    (
        "a QPLIB file",
        ("qplib",),
        [rb"^[ \t]*[LDCQ][CBMIG][NBLDCQ]\b[^\n]*\s+m(?:in|ax)imi[sz]e\b"],
        _AS_LP,
    ),
    (
        "an LP file",
        ("lp",),
        [
            rb"^[ \t]*m(?:in|ax)(?:imi[sz]e|imum)?\b",
            rb"^[ \t]*(?:subject[ \t]+to|such[ \t]+that|s\.?t\.?|bounds?|binar(?:y|ies)|end|obj:.*)"
            rb"[ \t:]*$|^[ \t]*m(?:in|ax)\w*:",
        ],
        f"use dimod.lp.load and {_BY_DIMOD}",
    ),
]

# Each with the start of such a file, and NetworkX's reader.
_COMMENTS = rb"(?:#[^\n]*\n)*+"
_GRAPHS = [
    ("a GraphML file", rb"\s*(?:<[?!][^>]*>\s*)*<graphml\b", "read_graphml"),
    ("a GEXF file", rb"\s*(?:<[?!][^>]*>\s*)*<gexf\b", "read_gexf"),
    ("a GML file", _COMMENTS + rb"(?:(?:creator|version) [^\n]*\n)*\s*graph\s*\[", "read_gml"),
    ("a Pajek file", rb"(?:%[^\n]*\n|\*network\b[^\n]*\n)*\*vertices[ \t]+\d", "read_pajek"),
    ("a graph6 file", rb">>graph6<<", "read_graph6"),
    ("a sparse6 file", rb">>sparse6<<", "read_sparse6"),
    (
        "a list of each vertex's neighbours, one to a line",
        _COMMENTS + rb"(?:[^\s,;|]+ \d+\n)+[^\s,;|]+ \{",
        "read_multiline_adjlist",
    ),
    (
        "a list of each vertex's neighbours",  # NetworkX dates these, and no list of edges
        rb"#[^\n]*\n# GMT \w+ \w+ [^\0]*^[^\s#,;|]+(?:$|(?: [^\s{]+){3})",
        "read_adjlist",
    ),
]
_FLAGS = re.IGNORECASE | re.MULTILINE


def refuse_if_known(reading: Reading, head: bytes, trust_suffix: bool) -> None:
    for name, start, reader in _GRAPHS:
        if re.match(start, head, _FLAGS):
            way = f"use networkx.{reader}, and save the graph with networkx.write_edgelist"
            reading.refuse(None, f"this is {name}, which is not read: {way}")
    for name, endings, lines, way in _CONSTRAINED:
        by_name = trust_suffix and suffixes(reading.name)[0] in endings
        if by_name or all(re.search(line, head, _FLAGS) for line in lines):
            reading.refuse(
                None, f"this is {name}, which is not read. Constraints need penalties: {way}"
            )
