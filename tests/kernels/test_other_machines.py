"""Kernels for machines that the tests do not run on: Arm, which keeps subnormal numbers, and Windows."""

import llvmlite.binding as llvm
import numpy as np
import pytest
from integrating import integrate, model
from llvmlite import ir

import sweep
from sweep.study.planning import prepare
from sweep_kernels.codegen import compiling, lowering
from sweep_kernels.codegen.builder import Builder
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.ode.methods import METHODS

# The triple, the CPU, the values in a vector register, and the first bytes of an object file.
TARGETS = {
    "Arm macOS": ("arm64-apple-macosx12.0.0", "apple-m1", 2, b"\xcf\xfa\xed\xfe\x0c\x00\x00\x01"),
    "Windows": ("x86_64-pc-windows-msvc", "haswell", 4, b"\x64\x86"),
}
SMALL = {
    "infected": ["I"],
    "parameters": {"b": 2, "g": 1},
    "initial": {"S": 0.9, "I": 0.1},
    "equations": {"S": "g*(1 - S) - b*S*I", "I": "b*S*I - 2*g*I"},
}
FORCED = SMALL | {
    "equations": SMALL["equations"] | {"I": "(b if t < g else exp(cos(t)))*S*I - g*log(2 + I**b)*I"},
    "events": [{"at": 1, "set": {"S": "S/2"}}],
}
TRIGGERED = SMALL | {
    "events": [{"when": "I > 0.2", "after": 0.1, "set": {"S": "S/2"}}],
    "outcomes": {"burden": "total(I)"},
}
INDEXED = {
    "infected": ["I"],
    "dimensions": {"age": {"size": 40, "index": ["a", "c"]}},
    "parameters": {"b": 2, "g": 1},
    "initial": {"S[a]": 0.9, "I[a]": "0.1/a"},
    "flows": ["S[a] -> I[a]: b*S[a]*sum(I[c]/(a + c), c)", "I[a] ->: g*I[a]"],
}


def solved_by(method, **more):
    return {"t_end": 2, "method": method} | ({} if METHODS[method].is_adaptive else {"dt": 0.5}) | more


MANY = {"vary": {"b": {"from": 1, "to": 3}}, "design": {"kind": "sobol", "n": 2**20}}  # few need no kernel
STUDIES = {
    **{name: {"model": SMALL, "record": ["final"], "solver": solved_by(name)} for name in METHODS},
    **{
        f"{name} in loops": {"model": INDEXED, "record": ["final"], "solver": solved_by(name)}
        for name, method in METHODS.items()
    },
    "switches and peaks": {"model": FORCED, "record": ["peak"], "solver": solved_by("rk4", check=False)},
    "triggers and outcomes": {"model": TRIGGERED, "record": ["outcome"], "solver": solved_by("rk4")},
    "Rt in loops": {"model": INDEXED, "record": ["Rt"], "solver": solved_by("rk4", times=[0, 2])},
    "attractors": {"model": SMALL, "record": ["attractor"], "attractor": {"transient": 1, "window": 1}},
    "analyses": {"model": SMALL, "record": ["R0", "elasticity", "stability"], **MANY},
}


@pytest.fixture
def programs_of(monkeypatch):
    """Gives the programs of the kernels that a study builds, without compiling those that it need not run."""

    def programs(settings):
        built, finish, compile_here = [], Builder.finish, Kernel.compile
        monkeypatch.setattr(Builder, "finish", lambda build: built.append(finish(build)) or built[-1])
        monkeypatch.setattr(Kernel, "compile", lambda kernel: built.append(kernel) or compile_here(kernel))
        plan = prepare(sweep.Study(**settings)).plan
        if "design" not in settings:  # the analyses warm up by running their kernels
            monkeypatch.setattr(Kernel, "compile", lambda kernel: built.append(kernel))
        plan.evaluator.compile()
        return {kernel.program.key: kernel.program for kernel in built}.values()

    return programs


def object_code(program, triple, cpu, width):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, opt=0)
    module = ir.Module()
    module.triple, module.data_layout = triple, str(machine.target_data)
    lowering.lower(program, module, program.registers * width, triple.split("-")[0])
    parsed = llvm.parse_assembly(str(module))
    parsed.verify()
    outside = [one.name for one in parsed.functions if one.is_declaration]
    assert all(name.startswith("llvm.") for name in outside)
    assert triple.startswith("x86") or not [name for name in outside if name.startswith("llvm.x86")]
    return machine.emit_object(parsed)


def assert_portable(programs):
    assert programs
    for program in programs:
        for triple, cpu, width, magic in TARGETS.values():
            code = object_code(program, triple, cpu, width)
            assert code.startswith(magic) and f"sweep_{program.key}".encode() in code


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("kind", STUDIES)
def test_each_kind_of_kernel_becomes_machine_code_for_arm_macos_and_windows(programs_of, kind):
    assert_portable(programs_of(STUDIES[kind]))


@pytest.mark.slow
@pytest.mark.parametrize("flushes", [True, False], ids=["as here", "as on Arm"])
def test_a_state_that_underflows_and_returns_is_never_trusted_when_wrong(tmp_path, monkeypatch, flushes):
    if not flushes:
        monkeypatch.setattr(compiling, "architecture", lambda: "arm64")
        monkeypatch.setattr(compiling, "_loaded", {})
        monkeypatch.setenv("EPISWEEP_CACHE", str(tmp_path))
    dip, turn = model({"x": "(t - turn)*x"}, {"x": 1}, {"turn": 50}), np.linspace(39, 46, 300)
    for t_end in (80, 90):
        result = integrate(dip, {"turn": turn}, t_end=t_end, method="rosenbrock")
        is_trusted, truth = np.isin(result.status, ["ok", "rescued"]), np.exp(t_end**2 / 2 - turn * t_end)
        np.testing.assert_allclose(result.final[is_trusted, 0], truth[is_trusted], rtol=1e-3, atol=1e-9)
