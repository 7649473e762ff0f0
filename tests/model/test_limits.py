"""Each limit, passed in a process that has little memory and little time."""

import json
import subprocess
import sys

import pytest
import support
from sbml_files import event, function, parameters, sbml, setting

from sweep.text import limits

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on a process"),
]

CAPPED = """
import json, pathlib, resource, sys, time
import libsbml
from sweep.errors import InputError
from sweep.model.loading import load_system

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 500_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for path in sorted(pathlib.Path(sys.argv[1]).glob("*.model")):
    start = time.process_time()
    try:
        message = f"loaded {len(load_system(path).states)}"
    except InputError as error:
        message = str(error)
    print(json.dumps([path.stem, message, time.process_time() - start]), flush=True)
"""


def rate(text, more=""):
    return f'[initial]\nx = 1\n[equations]\nx = "{text}"\n{more}'


def lines(template, count):
    return "".join(template.format(i=i, next=i + 1) + "\n" for i in range(count))


def rule(content):
    math = f'<math xmlns="http://www.w3.org/1998/Math/MathML">{content}</math>'
    return sbml(Parameters=parameters(x=1), Rules=f'<rateRule variable="x">{math}</rateRule>')


def doubling_functions(body):
    chain = "".join(function(f"f{i}", f"lambda(a, {body.format(f'f{i + 1}')})") for i in range(60))
    return sbml(
        FunctionDefinitions=chain + function("f60", "lambda(a, sin(a))"),
        Parameters=parameters(x=1),
        Rules=setting("rateRule", x="f0(x)"),
    )


def entities(declarations):
    return sbml('name="&e0;"').replace("<sbml", f"<!DOCTYPE sbml [{declarations}]><sbml")


def past(limit):
    return f"the limit is {limit:,}"


def indexed(sizes, rest):
    """Dimension n has the indices an, bn and cn."""
    rows = (f'd{n} = {{ size = {size}, index = ["a{n}", "b{n}", "c{n}"] }}\n' for n, size in enumerate(sizes))
    return f"[dimensions]\n{''.join(rows)}{rest}"


def towns(count):
    text = (support.ROOT / "sweep/model/catalogue/influenza_towns.toml").read_text()
    return text.replace("size = 40", f"size = {count}")


def from_file(name):
    return indexed([3], f'[parameters]\n"x[a0]" = {{ file = "{name}" }}')


CASES = {
    "dimension": (lambda: indexed([10**9], '[initial]\n"x[a0]" = 0'), past(limits.MAX_INDEXED_STATES)),
    "indexed_states": (
        lambda: indexed([10**4], '[initial]\n"x[a0, b0]" = 0'),
        past(limits.MAX_INDEXED_STATES),
    ),
    "dimensions": (lambda: indexed([10**6] * 10, '[initial]\n"x[a0]" = 0'), past(limits.MAX_INDEXED_STATES)),
    "elements": (lambda: indexed([10**5], '[parameters]\n"x[a0, b0]" = 0'), past(limits.MAX_ELEMENTS)),
    "outcomes": (
        lambda: indexed([10**5], '[parameters]\nx = 1\n[outcomes]\n"y[a0, b0]" = 0'),
        past(limits.MAX_INDEXED_STATES),
    ),
    "sum": (
        lambda: indexed([10**4], '[parameters]\nx = "sum(a0*b0*c0, a0, b0, c0)"'),
        past(limits.MAX_TERMS),
    ),
    "repeating_sum": (
        lambda: indexed([10**4], '[parameters]\nx = "sum(1, a0, b0, c0)"'),
        past(limits.MAX_TERMS),
    ),
    "flow": (
        lambda: 'flows = ["x[a0] -> x[b0]: 1"]\n' + indexed([10**5], '[initial]\n"x[a0]" = 0'),
        past(limits.MAX_TERMS),
    ),
    "indices": (lambda: indexed([2] * 11, ""), past(limits.MAX_INDICES)),
    "formulas": (
        lambda: indexed([5000], '[parameters]\nk = 1\n"x[a0]" = 0\n' + lines('"x[{next}]" = "k"', 5000)),
        past(limits.MAX_FORMULAS),
    ),
    "array_file": (lambda: from_file("huge.csv"), past(limits.MAX_GRID_BYTES)),
    "array_cells": (lambda: from_file("wide.csv"), past(limits.MAX_GRID_CELLS)),
    "within_towns": (lambda: towns(1600), "loaded 102400"),
    "within_indexed_states": (
        lambda: indexed([1000], '[initial]\n"x[a0, b0]" = "a0/b0"\n[equations]\nx = 0'),
        "loaded 1000000",
    ),
    "within_names": (lambda: rate("p0", "[parameters]\n" + lines("p{i} = 1", 19_000)), "loaded 1"),
    "file": (lambda: "#" * (limits.MAX_FILE_BYTES + 1), past(limits.MAX_FILE_BYTES)),
    "sbml_file": (lambda: "<sbml>" + " " * limits.MAX_SBML_BYTES, past(limits.MAX_SBML_BYTES)),
    "states": (lambda: "[initial]\n" + lines("x{i} = 0", limits.MAX_STATES + 1), past(limits.MAX_STATES)),
    "names": (lambda: "[parameters]\n" + lines("p{i} = 0", limits.MAX_NAMES + 1), past(limits.MAX_NAMES)),
    "events": (lambda: rate("0", "[[events]]\n" * (limits.MAX_EVENTS + 1)), past(limits.MAX_EVENTS)),
    "tower": (lambda: rate("9**9**9**9"), "too large"),
    "digits": (lambda: "x = " + "9" * 100_000, "too many digits"),
    "brackets": (lambda: rate("(" * 10_000 + "x" + ")" * 10_000), past(limits.MAX_DEPTH)),
    "calls": (lambda: rate("exp(" * 10_000 + "x" + ")" * 10_000), past(limits.MAX_DEPTH)),
    "signs": (lambda: rate("-" * 10_000 + "x"), past(limits.MAX_DEPTH)),
    "powers": (lambda: rate("x^" * 10_000 + "x"), past(limits.MAX_DEPTH)),
    "lists": (lambda: "x = " + "[" * 10_000 + "]" * 10_000, past(limits.MAX_DEPTH)),
    "dotted_key": (lambda: "a." * 1_000_000 + "a = 1", past(limits.MAX_DEPTH)),
    "long_expression": (lambda: rate("x+" * 100_000 + "x"), past(limits.MAX_EXPRESSION_CHARACTERS)),
    "long_model": (
        lambda: rate("x", "[definitions]\n" + lines('d{i} = "' + "x+" * 40_000 + 'x"', 20)),
        past(limits.MAX_MODEL_CHARACTERS),
    ),
    "doubling_definitions": (
        lambda: rate("d0", '[definitions]\nd2000 = "x"\n' + lines('d{i} = "d{next}*d{next} + 1"', 2000)),
        past(limits.MAX_EXPRESSION_SIZE),
    ),
    "doubling_parameters": (
        lambda: rate("p0", "[parameters]\np2000 = 1\n" + lines('p{i} = "p{next}*p{next}"', 2000)),
        past(limits.MAX_EXPRESSION_SIZE),
    ),
    "table": (lambda: rate("c", '[tables.c]\nfile = "long.csv"'), past(limits.MAX_KNOTS)),
    "entity_expansion": (
        lambda: entities(lines('<!ENTITY e{i} "' + "&e{next};" * 10 + '">', 12) + '<!ENTITY e12 "ha">'),
        "DOCTYPE",
    ),
    "external_entity": (lambda: entities('<!ENTITY e0 SYSTEM "long.csv">'), "DOCTYPE"),
    "xml_depth": (
        lambda: rule("<apply><minus/>" * 100_000 + "<ci>x</ci>" + "</apply>" * 100_000),
        past(limits.MAX_XML_DEPTH),
    ),
    "xml_elements": (lambda: sbml(Rules="<a/>" * 1_000_000), past(limits.MAX_XML_ELEMENTS)),
    "formula": (
        lambda: rule(f"<apply><plus/>{'<ci>x</ci>' * 500_000}</apply>"),
        past(limits.MAX_FORMULA_ELEMENTS),
    ),
    "nesting_functions": (lambda: doubling_functions("{0}({0}(a))"), past(limits.MAX_EXPRESSION_SIZE)),
    "squaring_functions": (
        lambda: doubling_functions("{0}(a)*{0}(a)"),
        past(limits.MAX_EXPRESSION_CHARACTERS),
    ),
    "trigger": (
        lambda: sbml(
            Parameters=parameters(x=1), Events=event(" || ".join(f"time > {i}" for i in range(500)), x="0")
        ),
        past(limits.MAX_COMPARISONS),
    ),
    "within_states": (
        lambda: "[initial]\n" + lines("x{i} = 1", 1000) + "[equations]\n" + lines('x{i} = "x0 - x{i}"', 1000),
        "loaded 1000",
    ),
    "within_depth": (lambda: rate("exp(" * 99 + "x" + ")" * 99), "loaded 1"),
    "within_chain": (
        lambda: rate("p0", "[parameters]\np5000 = 1\n" + lines('p{i} = "p{next} + 1"', 5000)),
        "loaded 1",
    ),
    "within_formula": (lambda: rule(f"<apply><plus/>{'<ci>x</ci>' * 9_990}</apply>"), "loaded 1"),
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    (folder / "long.csv").write_text("time,c\n" + lines("{i},1", limits.MAX_KNOTS + 1))
    (folder / "wide.csv").write_text("1," * limits.MAX_GRID_CELLS + "1\n")
    with open(folder / "huge.csv", "wb") as sparse:
        sparse.truncate(limits.MAX_GRID_BYTES + 1)
    for name, (text, _) in CASES.items():
        (folder / f"{name}.model").write_text(text())
    done = subprocess.run([sys.executable, "-c", CAPPED, folder], capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stdout[-500:] + done.stderr[-2000:]
    return {name: message for name, message, _ in map(json.loads, done.stdout.splitlines())}


@pytest.mark.parametrize("name", CASES)
def test_limit_is_met_with_a_short_message(results, name):
    assert CASES[name][1] in results[name] and len(results[name]) < 700
