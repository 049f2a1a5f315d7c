"""Reads lists of `i j weight` lines: Gset and DIMACS graphs, and four kinds of QUBO."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssmc_jax.formats.names import Reading
from ssmc_jax.formats.text import Line, Text
from ssmc_jax.formats.tokens import Tokens
from ssmc_jax.problems.quadratic import Pairs, QuadraticProblem, from_pairs
from ssmc_jax.problems.weights import Weights, concatenate, from_integers

OTHER_READINGS = "for fields use --format ising, and for a QUBO --format biqmac or --format mqlib"


class _Rows(NamedTuple):
    """Some lines of one block: each one's number, first token and number of tokens."""

    tokens: Tokens
    lines: np.ndarray
    firsts: np.ndarray
    widths: np.ndarray

    def between(self, start: int, stop: int | None) -> "_Rows":
        some = slice(start, stop)
        return _Rows(self.tokens, self.lines[some], self.firsts[some], self.widths[some])


def read_gset(text: Text) -> QuadraticProblem:
    header = text.take("the header 'VERTICES EDGES'")
    vertices, edges = text.counts(header, header.fields, "VERTICES EDGES", 2)
    weighted = not any(len(line.fields) == 2 for line in text.peek(1))
    terms, lines = _collect(text, _all_rows(text), vertices, 1, weighted)
    advice = "" if weighted else "; if this line is an edge too, use --format edges"
    _check_count(text, header.number, edges, len(lines), "edges", advice)
    if (loops := terms.first == terms.second).any():
        text.warn(lines[loops.argmax()], f"a loop is never cut; {OTHER_READINGS}")
    if (parallel := lines[repeats(terms)[1]]).size:
        text.warn(parallel.min(), "parallel edges: their weights are added")
    return from_pairs("maxcut", "max", vertices, terms, numbered_from=1)


def read_dimacs_graph(text: Text) -> QuadraticProblem:
    """`p edge` or `p col`. An edge that is listed again, either way, is one edge."""
    header = text.take("the header")
    vertices, edges = text.counts(header, header.fields[2:], "p edge VERTICES EDGES", 2)
    weighted, values = any(len(x.fields) == 4 for x in text.peek(100) if x.fields[0] == b"e"), []

    def edge_rows() -> Iterator[_Rows]:
        for tokens, lines, firsts, widths in _all_rows(text):
            is_edge, is_value = (tokens.is_letter(firsts, letter) for letter in "en")
            tokens.refuse_any(firsts[~is_edge & ~is_value], "{} starts no edge: expected 'e i j'")
            values.extend(lines[is_value][:1])
            yield _Rows(tokens, lines[is_edge], firsts[is_edge] + 1, widths[is_edge] - 1)

    terms, lines = _collect(text, edge_rows(), vertices, 1, weighted)
    earlier, later = repeats(terms)
    if (differ := ~are_equal(terms.weights, earlier, later)).any():
        text.refuse(lines[later[differ][0]], "this edge was listed before, with another weight")
    if values:
        text.warn(values[0], "a cut has no use for the values of vertices")
    if (loops := terms.first == terms.second).any():
        text.warn(lines[loops.argmax()], "a loop is never cut")
    if edges not in (len(lines) - len(later), 2 * (len(lines) - len(later))):
        _check_count(text, header.number, edges, len(lines), "edges")
    return from_pairs("maxcut", "max", vertices, without(terms, later), numbered_from=1)


def read_qbsolv(text: Text) -> QuadraticProblem:
    form = "p qubo TOPOLOGY VARIABLES NODES COUPLERS"
    header = text.take(f"the header '{form}'")
    if header.fields[:2] != [b"p", b"qubo"]:
        text.refuse(header.number, f"expected '{form}'; for a bare list, use --format mqlib")
    variables, nodes, couplers = text.counts(header, header.fields[3:], form, 3)
    terms, lines = _collect(text, _all_rows(text), variables, 0)
    diagonal = int(np.count_nonzero(terms.first == terms.second))
    _check_count(text, header.number, nodes, diagonal, "nodes")
    _check_count(text, header.number, couplers, len(lines) - diagonal, "couplers")
    warn_of_repeats(text, lines[repeats(terms)[1]])
    return from_pairs("qubo", "min", variables, terms)


def read_mqlib(text: Text) -> QuadraticProblem:
    return _symmetric_qubo(text, text.take("the header 'VARIABLES ENTRIES'"), _all_rows(text))


def read_biqmac(text: Text) -> QuadraticProblem:
    return replace(read_mqlib(text), sense="min")


def read_orlib(text: Text, instance: int | None) -> QuadraticProblem:
    """One problem of a file that starts with their number. A lone problem may omit that line."""
    problems = 1
    if any(len(line.fields) == 1 for line in text.peek(1)):
        count = text.take("the number of problems")
        [problems] = text.counts(count, count.fields, "PROBLEMS", 1)
        if instance is None and problems > 1:
            doubt = "reading the first, as no instance is given"
            text.warn(count.number, f"the file holds {problems} problems: {doubt}")
    wanted = 1 if instance is None else instance
    headers = [text.take("the header 'VARIABLES ENTRIES'")]
    chosen = []
    for rows in _all_rows(text):
        start = 0
        for place in np.flatnonzero(rows.widths == 2).tolist():
            if len(headers) == wanted:
                chosen.append(rows.between(start, place))
            fields = [rows.tokens.spelling(rows.firsts[place] + field) for field in (0, 1)]
            headers.append(Line(int(rows.lines[place]), fields, fields[1]))
            if len(headers) > problems:
                text.refuse(headers[-1].number, "expected 3 fields, 'i j weight', but found 2")
            start = place + 1
        if len(headers) == wanted:
            chosen.append(rows.between(start, None))
    if not 1 <= wanted <= len(headers):
        text.refuse(None, f"there is no instance {wanted}: choose from 1 to {len(headers)}")
    _check_count(text, None, problems, len(headers), "problems")
    return _symmetric_qubo(text, headers[wanted - 1], chosen)


def _symmetric_qubo(text: Text, header: Line, blocks: Iterable[_Rows]) -> QuadraticProblem:
    """Maximise x'Qx, where a line off the diagonal gives both Q[i, j] and Q[j, i]."""
    variables, entries = text.counts(header, header.fields, "VARIABLES ENTRIES", 2)
    terms, lines = _collect(text, blocks, variables, 1)
    _check_count(text, header.number, entries, len(lines), "entries")
    earlier, later = repeats(terms)
    if (mirrored := terms.first[earlier] != terms.first[later]).any():
        text.refuse(
            lines[later[mirrored][0]],
            f"this entry mirrors line {lines[earlier[mirrored][0]]}, but each line already stands "
            "for both Q[i, j] and Q[j, i]: list one triangle only",
        )
    warn_of_repeats(text, lines[later])
    doubled = terms.weights.times(np.where(terms.first == terms.second, 1, 2))
    return from_pairs("qubo", "max", variables, terms._replace(weights=doubled), numbered_from=1)


def _all_rows(text: Text) -> Iterator[_Rows]:
    return (_Rows(tokens, *tokens.rows()) for tokens in text.tokens())


def _collect(
    text: Text, blocks: Iterable[_Rows], variables: int, lowest: int, weighted: bool = True
) -> tuple[Pairs, np.ndarray]:
    """The terms, numbered from 0, and each one's line."""
    width, form = (3, "i j weight") if weighted else (2, "i j")
    in_range = f"the header allows {lowest} to {variables - 1 + lowest}"
    ends, lines = [np.zeros(0, np.int32)], [np.zeros(0, np.int64)]
    weights = [from_integers(np.zeros(0, np.int64))]
    count = 0
    for tokens, numbers, firsts, widths in blocks:
        if (wrong := widths != width).any():
            cause = f"expected {width} fields, '{form}', but found {widths[wrong][0]}"
            text.refuse(numbers[wrong][0], cause)
        places = np.add.outer(firsts, (0, 1)).ravel()
        indices = tokens.whole_numbers(places, "an index") - lowest
        outside = (indices < 0) | (indices >= variables)
        tokens.refuse_any(places[outside], f"the index {{}} is out of range: {in_range}")
        ends.append(indices.astype(np.int32))
        lines.append(numbers)
        ones = np.ones(len(firsts), np.int64)
        weights.append(tokens.weights(firsts + 2) if weighted else from_integers(ones))
        count += len(firsts)
        text.check_size(numbers.max(initial=0), 0, count)
    both = np.concatenate(ends)
    return Pairs(both[::2], both[1::2], concatenate(weights)), np.concatenate(lines)


def repeats(terms: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later term of each two that name the same pair."""
    first, second, _ = terms
    keys = np.minimum(first, second).astype(np.int64) << 32 | np.maximum(first, second)
    ordered = np.sort(keys)
    same = np.flatnonzero(ordered[1:] == ordered[:-1])
    if not same.size:
        return same, same
    order = np.argsort(keys, kind="stable")
    return order[same], order[same + 1]


def are_equal(weights: Weights, some: np.ndarray, others: np.ndarray) -> np.ndarray:
    return replace(weights, limbs=weights.limbs[:, some] - weights.limbs[:, others]).signs() == 0


def without(terms: Pairs, places: np.ndarray) -> Pairs:
    kept = np.ones(len(terms.first), bool)
    kept[places] = False
    return Pairs(terms.first[kept], terms.second[kept], terms.weights[kept])


def warn_of_repeats(reading: Reading, lines: np.ndarray) -> None:
    if lines.size:
        reading.warn(lines.min(), "this pair was listed before: the weights are added")


def _check_count(
    text: Text, line: int | None, stated: int, found: int, things: str, advice: str = ""
) -> None:
    if stated != found:
        text.warn(line, f"the header says {stated} {things}, but there are {found}{advice}")
