"""Names, numbers, text and expressions in LaTeX. The result needs amsmath and nothing else."""

from __future__ import annotations

import re
import unicodedata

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


def text(words: str) -> str:
    return "".join(f"${_greek(sign)}$" if _greek(sign) else _ESCAPES.get(sign, sign) for sign in words)


def name(word: str) -> str:
    """A name in LaTeX: beta_hv, beta1 and S[a] get subscripts, and a longer word is set upright."""
    if word.endswith("(0)"):
        return f"{name(word[:-3])}(0)"
    if parts := re.fullmatch(r"(\w+)\[(.*)\]", word, re.DOTALL):
        subscripts = re.findall(r"'[^']*'|[^, ][^,]*", parts[2])
        return f"{{{name(parts[1])}}}_{{{','.join(map(_subscript, subscripts))}}}"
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


def expression(expr: Expr) -> str:
    done: dict[Expr, tuple[str, int]] = {}
    for node in walk([expr]):
        done[node] = _operation(node, [done[arg] for arg in node.args]) if node.args else _leaf(node)
    return done[expr][0]


def _leaf(node: Expr) -> tuple[str, int]:
    if node.op == "const":
        digits = number(repr(node.value).removesuffix(".0"))
        return digits, _SUM if node.value < 0 else _PRODUCT if "times" in digits else _ATOM
    if node.op == "table":
        return r"\text{table}", _ATOM
    return "t" if node is TIME else name(node.value), _ATOM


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
