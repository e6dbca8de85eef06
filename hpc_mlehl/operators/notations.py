"""Operators as PennyLane, OpenFermion, pyQuil, Qiskit and Cirq print them, in our own notation.

Constructor calls and the libraries' names for one site are first rewritten as algebra, such as
`(0.5+0j) * (X0 @ Z1)`. Recursive descent then multiplies that out into a sum of products:

    sum     = product, {("+" | "-"), product}
    product = factor, {["*" | "@"], factor}
    factor  = {"+" | "-"}, (number | Pauli | "(", [sum], ")" | "[", [sum], "]")
"""

import re

from hpc_mlehl.errors import OperatorError

IMAGINARY_ROUNDING = 1e-6  # relative to the real part; enough for single precision
_MOST_TERMS = 10_000

_Sum = list[tuple[complex, tuple[str, ...]]]  # each term's factor and its Paulis

_PACKAGE = re.compile(r"\b(?:QML|QP|PENNYLANE|CIRQ|OPENFERMION|NP|NUMPY)\.")
_WRAPPER = re.compile(r"\b(?:EXPVAL|PAULISUM|(?:FLOAT|COMPLEX|INT)\d+)(?=\()")
_QISKIT_PAULI = re.compile(r"\bPAULI\('([+-]?)([IXYZ]+)'\)")
_QISKIT_SUM = re.compile(r"\bSPARSEPAULIOP\(\[([^\]]*)\],\s*COEFFS=\[([^\]]*)\]\)")
_QISKIT_OBSERVABLE = re.compile(r"<SPARSEOBSERVABLE WITH \d+ TERMS? ON \d+ QUBITS?:(.*)>")
_CIRQ_DENSE = re.compile(r"\bDENSEPAULISTRING\('([IXYZ]+)', COEFFICIENT=")
_CIRQ_SUM = re.compile(r"\bLINEARDICT\(\{(.*)\}\)")
_CIRQ_TERM = re.compile(r"FROZENSET\((?:\{([^}]*)\})?\): ([^,]*),?")
_SITE_AND_LETTER = re.compile(r"\((?:LINEQUBIT\()?(\d+)\)?, '?([XYZ])'?\),?")
_OPENFERMION_CALL = re.compile(r"\bQUBITOPERATOR\('([^']*)'(?:,([^()]*|\s*\([^()]*\)))?\)")
_IDENTITY = re.compile(r"\b(?:IDENTITY|I)\((?:WIRES=)?(?:\[[\d, ]*\])?\)")
_ONE_SITE = re.compile(
    r"(?:PAULI)?([IXYZ])(?:DENTITY)?[(\[](?:WIRES=)?"
    r"(?:(?:Q|LINEQUBIT)?\((\d+)\)|\[?'?Q?(\d+)'?\]?)[)\]]"
)
_NAMED_SITE = re.compile(r"[XYZ]\((?:WIRES=)?\[?(?:['A-Z]|-\d)")
_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?J?)"
    r"|(?P<pauli>(?:S_?[XYZ]|[IXYZ])_?\d+(?![.\d])|[IXYZ]+\b)|(?P<sign>\S)",
    re.ASCII,
)
_CLOSING = {"(": ")", "[": "]"}


class _NoOperator(Exception):
    """The text does not follow the grammar."""


def in_own_notation(text: str) -> str:
    """A sum such as `+0.5*X0 Z1 -1.0*Y2`, or "?" if the text is in no known notation.

    Raises `OperatorError`, with the end of a sentence, where a closer cause can be named.
    """
    if "..." in text:
        raise OperatorError("was cut short when it was printed; write it out in full")
    algebra = _as_algebra(" ".join(text.upper().replace('"', "'").split()))
    if _NAMED_SITE.search(algebra):
        raise OperatorError("has a site that is not a number; number the sites 0, 1, 2, …")
    # Reversed, so that the next token is at the end. The empty token closes the text.
    tokens = [("sign", ""), *[(m.lastgroup or "", m[0]) for m in _TOKEN.finditer(algebra)][::-1]]
    try:
        terms = _sum(tokens)
    except (_NoOperator, RecursionError):
        return "?"
    if len(tokens) > 1:
        return "?"
    factors: dict[tuple[str, ...], complex] = {}
    for factor, paulis in terms:
        factors[paulis] = factors.get(paulis, 0) + factor
    largest = max(abs(factor.real) for factor in factors.values())
    for factor in factors.values():
        if abs(factor.imag) > IMAGINARY_ROUNDING * largest:
            raise OperatorError(f"is unknown as an observable: its factor {factor} is not real")
    return " ".join(f"{factor.real:+} {' '.join(paulis)}" for paulis, factor in factors.items())


def _as_algebra(text: str) -> str:
    text = _WRAPPER.sub("", _PACKAGE.sub("", text))
    if "'" in text:
        text = _QISKIT_PAULI.sub(lambda m: f"({m[1]}{_numbered(m[2][::-1])})", text)
        text = _QISKIT_SUM.sub(_qiskit_sum, text)
        text = _CIRQ_DENSE.sub(lambda m: f"({_numbered(m[1])} * ", text)
        text = _OPENFERMION_CALL.sub(lambda m: f"(({m[2] or 1}) [{m[1]}])", text)
    text = _QISKIT_OBSERVABLE.sub(r"(\1)", text)
    text = _CIRQ_SUM.sub(lambda m: _CIRQ_TERM.sub(r"+ (\2) [\1]", m[1]), text)
    text = _SITE_AND_LETTER.sub(r"\2\1 ", text)
    return _ONE_SITE.sub(lambda m: f"{m[1]}{m[2] or m[3]} ", _IDENTITY.sub("I ", text))


def _numbered(word: str) -> str:
    return " ".join(f"{letter}{site}" for site, letter in enumerate(word) if letter != "I") or "I"


def _qiskit_sum(match: re.Match[str]) -> str:
    words, factors = [word.strip(" '") for word in match[1].split(",")], match[2].split(",")
    if len(words) != len(factors) or not re.fullmatch("[IXYZ]+", "".join(words)):
        return "?"
    terms = zip(factors, words, strict=True)
    return f"({' + '.join(f'({factor}) [{_numbered(word[::-1])}]' for factor, word in terms)})"


def _sum(tokens: list[tuple[str, str]]) -> _Sum:
    terms = _product(tokens)
    while tokens[-1][1] in ("+", "-"):
        terms += _product(tokens)
    return terms


def _product(tokens: list[tuple[str, str]]) -> _Sum:
    terms = _factor(tokens)
    while tokens[-1][1] not in ("+", "-", ")", "]", ""):
        if explicit := tokens[-1][1] in ("*", "@"):
            tokens.pop()
        right = _factor(tokens)
        # The 2 in "Z0 (2)" is more likely a remark than a factor.
        remark = not explicit and _acts(terms) and not _acts(right)
        if remark or len(terms) * len(right) > _MOST_TERMS:
            raise _NoOperator
        terms = [(a * b, first + second) for a, first in terms for b, second in right]
    if any(len(paulis) > 1 and any(map(str.isalpha, paulis)) for _, paulis in terms):
        raise _NoOperator  # a dense word covers all sites, so nothing multiplies it
    return terms


def _factor(tokens: list[tuple[str, str]]) -> _Sum:
    kind, token = tokens.pop()
    if kind == "number":
        return [(complex(token), ())]
    if kind == "pauli":
        return [(1, ("I0" if token == "I" else token,))]
    if token in ("+", "-"):
        return [(-factor if token == "-" else factor, paulis) for factor, paulis in _factor(tokens)]
    if token not in _CLOSING:
        raise _NoOperator
    inside: _Sum = [(1, ())] if tokens[-1][1] == _CLOSING[token] else _sum(tokens)
    if tokens.pop()[1] != _CLOSING[token]:
        raise _NoOperator
    return inside


def _acts(terms: _Sum) -> bool:
    return any(paulis for _, paulis in terms)
