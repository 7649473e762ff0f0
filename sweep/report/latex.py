"""Names, numbers, text and expressions in LaTeX, in lines that fit a page. It needs amsmath alone."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Mapping, Sequence

from sweep.model.system import TIME
from sweep_kernels.symbolic import Expr, walk

_CAPITALS = ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega")
_SMALL = ("alpha", "beta", "epsilon", "zeta", "eta", "iota", "kappa", "mu", "nu", "rho", "tau", "chi")
_GREEK = frozenset([*_CAPITALS, *map(str.lower, _CAPITALS), *_SMALL])
_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\^{}",
    "~": r"\~{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # these would be read as arguments of a line break before them
}

_LOGIC, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(6)
# An operation's form, how tightly it binds, and how tightly each operand must bind to need no brackets.
_FORMS: dict[str, tuple[str, int, tuple[int, ...]]] = {
    "add": ("{} + {}", _SUM, (_SUM, _SUM)),
    "sub": ("{} - {}", _SUM, (_SUM, _PRODUCT)),
    "neg": ("-{}", _SUM, (_PRODUCT,)),
    "mul": (r"{} \, {}", _PRODUCT, (_PRODUCT, _PRODUCT)),
    "div": (r"\frac{{{}}}{{{}}}", _POWER, (_LOGIC, _LOGIC)),
    "pow": ("{{{}}}^{{{}}}", _POWER, (_ATOM, _LOGIC)),
    "sqrt": (r"\sqrt{{{}}}", _POWER, (_LOGIC,)),
    "abs": (r"\left|{}\right|", _ATOM, (_LOGIC,)),
    "floor": (r"\left\lfloor {}\right\rfloor", _ATOM, (_LOGIC,)),
    "log10": (r"\log_{{10}}\left({}\right)", _POWER, (_LOGIC,)),
    "lt": ("{} < {}", _COMPARISON, (_SUM, _SUM)),
    "le": (r"{} \le {}", _COMPARISON, (_SUM, _SUM)),
    "eq": ("{} = {}", _COMPARISON, (_SUM, _SUM)),
    "ne": (r"{} \ne {}", _COMPARISON, (_SUM, _SUM)),
    "and": (r"{} \land {}", _LOGIC, (_COMPARISON, _COMPARISON)),
    "or": (r"{} \lor {}", _LOGIC, (_COMPARISON, _COMPARISON)),
    "not": (r"\lnot {}", _COMPARISON, (_ATOM,)),
    "where": (
        r"\begin{{cases}} {1} & \text{{if }} {0} \\ {2} & \text{{otherwise}} \end{{cases}}",
        _COMPARISON,
        (_LOGIC,) * 3,
    ),
}
_WIDTH, _USUAL_LEFT = 56, 6  # symbols in a line of a formula, beside a left side of up to so many
_TOKEN = re.compile(r"\\[A-Za-z]+|\\.|.")
_OPENING, _CLOSING = ("{", r"\left", r"\begin"), ("}", r"\right", r"\end")
_UNSEEN = frozenset(
    [*"{}^_ ", r"\,", r"\left", r"\right", r"\bigl", r"\bigr", r"\mathrm", r"\text", r"\operatorname"]
)


def text(words: str) -> str:
    return "".join(f"${_greek(sign)}$" if _greek(sign) else _ESCAPES.get(sign, sign) for sign in words)


def name(word: str, symbols: Mapping[str, str] | None = None) -> str:
    """A name in LaTeX: its symbol, if it has one.

    Otherwise beta_hv, beta1 and S[a] get subscripts, and a longer word is set upright.
    """
    if symbols and word in symbols:
        return symbols[word]
    if word.endswith("(0)"):
        return f"{name(word[:-3], symbols)}(0)"
    if parts := re.fullmatch(r"(\w+)\[(.*)\]", word, re.DOTALL):
        subscripts = re.findall(r"'[^']*'|[^, ][^,]*", parts[2])
        return f"{{{name(parts[1], symbols)}}}_{{{','.join(map(_subscript, subscripts))}}}"
    if word.startswith("'"):
        return _subscript(word)
    if not (parts := re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d\w*))?", word)):
        return _word(word)
    subscript = parts[2] or parts[3]
    return _word(parts[1]) + (f"_{{{','.join(map(_word, subscript.split('_')))}}}" if subscript else "")


def _subscript(subscript: str) -> str:
    if shifted := re.fullmatch(r"(\w+) ([+-]) (\d+)", subscript):
        return f"{_word(shifted[1])}{shifted[2]}{shifted[3]}"
    return _word(subscript.strip("'"))


def _word(word: str) -> str:
    if word in _GREEK:
        return f"\\{word}"
    if len(word) == 1 and _greek(word):
        return _greek(word)
    if word.isascii() and (word.isdigit() or len(word) == 1 and word.isalpha()):
        return word
    return rf"\mathrm{{{word}}}" if word.isascii() and word.isalnum() else rf"\text{{{text(word)}}}"


def _greek(sign: str) -> str:
    match unicodedata.name(sign, "").replace("LAMDA", "LAMBDA").split():
        case ["GREEK", case, "LETTER", letter]:
            word = letter.capitalize() if case == "CAPITAL" else letter.lower()
            return f"\\{word}" if word in _GREEK else ""
    return ""


def number(digits: str) -> str:
    """A number as Python prints it."""
    digits = digits.replace("inf", r"\infty").replace("nan", r"\mathrm{NaN}")
    return re.sub(r"(?<=\d)e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", digits)


def expression(expr: Expr, symbols: Mapping[str, str] | None = None) -> str:
    done: dict[Expr, tuple[str, int]] = {}
    for node in walk([expr]):
        done[node] = _operation(node, [done[arg] for arg in node.args]) if node.args else _leaf(node, symbols)
    return done[expr][0]


def _leaf(node: Expr, symbols: Mapping[str, str] | None) -> tuple[str, int]:
    if node.op == "const":
        digits = number(repr(node.value).removesuffix(".0"))
        return digits, _SUM if node.value < 0 else _PRODUCT if "times" in digits else _ATOM
    if node.op == "table":
        return r"\text{table}", _ATOM
    return "t" if node is TIME else name(node.value, symbols), _ATOM


def _operation(node: Expr, operands: list[tuple[str, int]]) -> tuple[str, int]:
    if node.op == "sum":
        (term, binds), *indices = operands
        term = term if binds >= _PRODUCT else rf"\left({term}\right)"
        return rf"\sum_{{{','.join(index for index, _ in indices)}}} {term}", _SUM
    call = rf"\operatorname{{{{{node.op}}}}}\left({', '.join(['{}'] * len(operands))}\right)"
    form, level, needs = _FORMS.get(node.op, (call, _POWER, (_LOGIC,) * len(operands)))
    if node.op == "mul" and operands[0][0].startswith("-") and not _is_sum(node.args[0]):
        level, needs = _SUM, (_SUM, _PRODUCT)  # -a b needs no brackets
    parts = [
        rf"\left({part}\right)"
        if binds < need or (position and node.op == "add" and part[0] == "-")
        else part
        for position, ((part, binds), need) in enumerate(zip(operands, needs, strict=True))
    ]
    if node.op == "mul" and (parts[1][0].isdigit() or re.match(r"\{\d|\\frac\{\d", parts[1])):
        form = r"{} \cdot {}"
    return form.format(*parts), level


def _is_sum(node: Expr) -> bool:
    return node.op in ("add", "sub", "sum") or node.op in _FORMS and _FORMS[node.op][1] < _SUM


def aligned(rows: Sequence[tuple[str, str]], sign: str) -> list[str]:
    """The rows of an alignment of left sides and formulas. A long formula takes several lines."""
    widest = max((width(_TOKEN.findall(left)) for left, _ in rows), default=0)
    room, done = max(_WIDTH - max(widest - _USUAL_LEFT, 0), _WIDTH / 2), []
    for left, formula in rows:
        first, *rest = lines_of(formula, room)
        more = (f"&{line}" if line.startswith("=") else rf"&\quad {{}} {line}" for line in rest)
        done.append(" \\\\\n  ".join([f"{left} &{sign} {first}", *more]))
    return done


def lines_of(formula: str, room: float = _WIDTH) -> list[str]:
    """The formula, cut before outer signs of sums and equations; or of products, in a term that is long."""
    lines = [""]
    for term in _pieces(_opened(_TOKEN.findall(formula), room), ("+", "-", "=")):
        for number, piece in enumerate([term] if width(term) <= room else _pieces(term, (r"\,",))):
            if lines[-1] and width([*_TOKEN.findall(lines[-1]), *piece]) > room:
                lines.append(r"\times " if number and "/" not in piece[:2] else "")
            lines[-1] += "".join(piece)
    return [line.strip() for line in lines]


def _opened(tokens: list[str], room: float) -> list[str]:
    """The tokens with each fraction, root or bracket that is too wide in a form that can be broken."""
    done: list[str] = []
    at = 0
    while at < len(tokens):
        token = tokens[at]
        middle = _end(tokens, at + (token in (r"\frac", r"\sqrt")))
        end = _end(tokens, middle) if token == r"\frac" else middle
        inner, bottom = tokens[at + 2 : middle - 1], tokens[middle + 1 : end - 1]
        if width(tokens[at:end]) <= room - 6:
            done += tokens[at:end]
        elif token == r"\frac":
            done += [*_bracketed(inner, room), " ", r"\,", "/", *_bracketed(bottom, room)]
        elif token == r"\sqrt":
            done += [*_bracketed(inner, room), *"^{1/2}"]
        elif tokens[at : at + 2] == [r"\left", "("]:
            done, end = done + _bracketed(inner, room), end + 1
        else:
            done += tokens[at:end]
        at = end
    return done


def _bracketed(tokens: list[str], room: float) -> list[str]:
    return [r"\bigl", "(", *_opened(tokens, room), r"\bigr", ")"]


def _end(tokens: list[str], at: int) -> int:
    """Where the token or the group that begins here ends."""
    depths = itertools.accumulate((token in _OPENING) - (token in _CLOSING) for token in tokens[at:])
    return at + next(length for length, depth in enumerate(depths, 1) if not depth)


def _pieces(tokens: list[str], signs: tuple[str, ...]) -> list[list[str]]:
    pieces: list[list[str]] = [[]]
    depth = 0
    for token in tokens:
        if not depth and token in signs and pieces[-1][-1:] == [" "]:
            pieces.append([])
        depth += (token in _OPENING) - (token in _CLOSING)
        pieces[-1].append(token)
    return pieces


def width(tokens: list[str]) -> float:
    """About how many symbols wide the tokens are set. A fraction is as wide as its wider half."""
    sizes: list[float] = [0]  # of each open group
    fractions: list[list[float]] = []  # the depth of each open fraction, and then the sizes of its halves
    for token in tokens:
        if token == r"\frac":
            fractions.append([len(sizes)])
        elif token == "{":
            sizes.append(0)
        elif token == "}":
            size = sizes.pop()
            if fractions and fractions[-1][0] == len(sizes):
                fractions[-1].append(size)
                size = max(fractions.pop()[1:]) if len(fractions[-1]) == 3 else 0
            sizes[-1] += size
        else:
            sizes[-1] += 0 if token in _UNSEEN else 2 if token in "+-=" else 1
    return sizes[0]
