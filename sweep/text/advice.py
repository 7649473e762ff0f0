"""Errors for names that are misused as functions or arrays. A rewriting is offered only where it is sure."""

from __future__ import annotations

from collections.abc import Sequence

from sweep.errors import InputError, Place
from sweep.text.scope import Scope
from sweep.text.tokens import Token

DELAY = (
    "Model a delay as a chain of stages. To record what happened since the previous recorded time, "
    "use incidence(rate) under [observe]."
)
# What other languages have, where the function of the nearest name would be another function.
_OTHER_FUNCTIONS = {
    "ifelse where piecewise if_else iif": "Write 'a if condition else b'.",
    "log2": "Write log(x)/log(2).",
    "log1p": "Write log(1 + x).",
    "expm1": "Write exp(x) - 1.",
    "logit qlogis": "Write log(p/(1 - p)).",
    "expit logistic plogis sigmoid inv_logit": "Write 1/(1 + exp(-x)).",
    "pow power": "Write x^y.",
    "sqr square": "Write x^2 for a square, and sqrt(x) for a root.",
    "cbrt": "Write x^(1/3).",
    "sign sgn": "Write (x > 0) - (x < 0).",
    "step heav heaviside": "Write a condition, such as (t >= 10), which is 1 or 0.",
    "round": "Write floor(x + 0.5).",
    "pmin minimum fmin": "Write min(a, b).",
    "pmax maximum fmax": "Write max(a, b).",
    "fabs": "Write abs(x).",
    "ceiling": "Write ceil(x).",
    "arcsin arccos arctan": "The inverse functions are asin, acos and atan.",
    "delay lag lagvalue": f"Delays cannot be solved. {DELAY}",
    "pulse dirac": "Use an event, under [[events]].",
    "total incidence": "It belongs under [observe] or [outcomes]. To act on the model, add a state.",
    "final peak peak_time lowest first at": "It belongs under [outcomes].",
}
_FUNCTION_ADVICE = {name: fix for names, fix in _OTHER_FUNCTIONS.items() for name in names.split()}


def unknown_function(name: str, scope: Scope, place: Place) -> InputError:
    folded = name.removeprefix("math.").lower()
    if folded in scope.functions or folded == "sum":
        fix = f"Did you mean '{folded}'?"
    else:
        fix = _FUNCTION_ADVICE.get(folded) or f"The functions are: {', '.join(scope.functions)}, sum."
    return InputError(f"There is no function '{name[:100]}' here.", fix, place)


def not_applicable(
    name: str, opening: str, inside: Sequence[Token], scope: Scope, place: Place
) -> InputError:
    """The error for a declared scalar before a bracket that holds the tokens `inside`."""
    words = [token.text for token in inside]
    declared = scope.declared(name) or name
    has_time = "t" in words and "t" not in scope.values and "t" not in scope.indices
    is_parameter = declared not in scope.calls and (
        declared not in scope.values or not scope.values[declared].args
    )
    shown = f"{name}{opening}{' '.join(words)[:40]}{')' if opening == '(' else ']'}"
    if opening == "(" and (name in scope.functions or name == "sum"):
        cause = f"'{name}' is declared in this model, so it is not a function."
        fix = f"For the function of that name, write math.{name}(...). A product needs its '*'."
    elif words == ["t"] and has_time:
        cause = f"'{name}' takes no argument."
        fix = f"Write {name} alone. A rate that changes with t belongs under [definitions] or [tables]."
    elif has_time and (not is_parameter or words[:1] == ["t"]):
        cause = f"{shown} reads as '{name}' at another time, and delays cannot be solved."
        fix = DELAY + " A product needs its '*'." * is_parameter
    elif len(words) > 1 and "," not in words and not (opening == "[" and words[0] in scope.indices):
        cause, fix = f"A '*' is missing between '{name}' and '{opening}'.", f"Write {name}*(...)."
    elif opening == "[" or any(word in scope.indices for word in words):
        cause = f"'{name}' is not an array, so it takes no subscripts."
        fix = f'An array is declared with its indices, as in "{name}[a]" = ..., and needs [dimensions].'
    else:
        cause = f"'{name}' is not a function, so {shown} has no meaning."
        fix = (
            f"Write {name} alone for its present value. A value at some time is at({name}, time), under "
            "[outcomes]. A product needs its '*'."
        )
    return InputError(cause, fix, place)
