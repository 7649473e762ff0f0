import hashlib
import importlib.resources
import json
import math
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import special, stats

from sweep.design.distributions import tabulated
from sweep.design.reading import described_design, read_design
from sweep.design.sobol_sequence import direction_numbers
from sweep.design.streams import cipher, random_bits
from sweep.text.document import Document

NOMINAL = {"a": 1.0, "b": 2.0, "c": 3.0, "S": 100.0}
UNIT = {"from": 0, "to": 1}
CUBE = {"a": UNIT, "b": UNIT, "c": UNIT}
MIXED = {
    "a": {"from": -1, "to": 3},
    "b": {"from": 0.01, "to": 10, "scale": "log"},
    "c": {"distribution": "normal", "mean": 1, "sd": 2, "min": 0},
    "S": {"distribution": "gamma", "shape": 2, "rate": 3},
}
KINDS = ["random", "lhs", "sobol", "saltelli", "morris"]


def design_of(vary, **design):
    return read_design(Document.of({"vary": vary, "design": design}), NOMINAL, ["a", "b", "c"])


def matrix(design):
    return np.column_stack(list(design.points(0, math.prod(design.shape)).values()))


def test_a_grid_runs_in_c_order_over_the_models_order():
    design = design_of({"S": [5, "1/2"], "c": {"from": 1, "to": 100, "points": 3, "scale": "log"}, "a": [7]})
    assert (design.names, design.shape, design.log_scaled) == (("a", "c", "S"), (1, 3, 2), {"c"})
    expected = [[7, c, s] for c in (1, 10, 100) for s in (5, 0.5)]
    np.testing.assert_allclose(matrix(design), expected, rtol=1e-15)


def test_a_study_without_vary_is_one_point():
    design = design_of({})
    assert (design.shape, design.points(0, 1)) == ((), {})


def test_any_range_of_a_grid_matches_meshgrid():
    generator = np.random.default_rng(0)
    for _ in range(200):
        axes = {name: generator.permutation(generator.integers(1, 7)) for name in NOMINAL}
        mesh = np.meshgrid(*axes.values(), indexing="ij")
        start, stop = sorted(generator.integers(0, mesh[0].size + 1, 2).tolist())
        design = design_of(axes)
        for name, whole in zip(NOMINAL, mesh, strict=True):
            assert design.points(start, stop)[name].tolist() == whole.ravel()[start:stop].tolist()
            assert design.at(np.arange(start, stop))[name].tolist() == whole.ravel()[start:stop].tolist()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [2048, 2**21, 2**39])
def test_points_do_not_depend_on_how_they_are_asked_for(kind, n):
    """From 2^20 on, this also holds the compiled loops to the NumPy definition."""
    design = design_of(MIXED, kind=kind, n=n + 12345 * (kind == "lhs"), seed=3)
    generator = np.random.default_rng(1)
    start = design.shape[0] - 2040
    whole = design.points(start, start + 2040)
    cuts = [0, *sorted(generator.integers(1, 2040, 6).tolist()), 2040]
    pieces = [design.points(start + a, start + b) for a, b in zip(cuts, cuts[1:], strict=False)]
    order = generator.permutation(2040)
    copies = pickle.loads(pickle.dumps(design)), described_design(json.loads(json.dumps(design.describe())))
    for name, values in whole.items():
        assert values.flags.c_contiguous and values.dtype == np.float64
        assert np.array_equal(np.concatenate([piece[name] for piece in pieces]), values)
        for copy in copies:
            assert np.array_equal(copy.at(start + order)[name], values[order])


GOLDEN = {
    ("random", 1000): [0.2868581697227076, 0.3944573036600917, 0.13438602983724757],
    ("random", 1000000000): [0.3532821971450898, 0.9707848575404326, 0.08931532454367785],
    ("lhs", 1000): [0.06311122689743663, 0.7731424738195731, 0.7182167516921977],
    ("lhs", 1000000000): [0.23249920012884231, 0.10661975072465464, 0.13927481409672524],
    ("sobol", 1024): [0.5604820002359582, 0.6282302853417484, 0.3124921855133812],
    ("sobol", 1099511627776): [0.5596562842607008, 0.9226447705187829, 0.2714806170085934],
    ("saltelli", 1024): [0.5671415469244238, 0.033250784461915095, 0.579464734169567],
    ("morris", 100): [0.6666666666666666, 0.6666666666666666, 0.3333333333333333],
}


@pytest.mark.parametrize(("kind", "n"), GOLDEN)
def test_a_seed_gives_the_same_points_in_every_release(kind, n):
    point = design_of(CUBE, kind=kind, n=n, seed=2024).points(n - 3, n - 2)
    assert [values.item() for values in point.values()] == GOLDEN[kind, n]


def test_the_generator_leads_with_the_published_bits_of_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]  # from the seed 1234567
    assert (random_bits(1234567, range(1, 4)) >> 21).tolist() == [value >> 33 for value in published]


def test_direction_numbers_give_scipys_sequence():
    reference = stats.qmc.Sobol(300, scramble=False, bits=52).random_base2(12)
    gray = np.arange(4096) ^ np.arange(4096) >> 1
    for dimension in (*range(30), 299):
        terms = [
            np.where(gray >> bit & 1, number, 0) for bit, number in enumerate(direction_numbers(dimension))
        ]
        assert np.array_equal(np.bitwise_xor.reduce(terms) / 2**52, reference[:, dimension])


def test_every_shipped_direction_number_is_pinned():
    # From the points of release 0.1.0, which read SciPy's copy of the table.
    numbers = np.array([direction_numbers(dimension)[:20] for dimension in range(0, 21201, 53)], "<u8")
    assert hashlib.sha256(numbers.data).hexdigest()[:16] == "c7172a0fc2cc47d7"
    shipped = (importlib.resources.files("sweep.design") / "joe_kuo.bin").read_bytes()
    assert hashlib.sha256(shipped).hexdigest()[:16] == "01f439aa24ab20cc"


@pytest.mark.parametrize("seed", range(3))
def test_scrambling_keeps_one_sobol_point_in_each_box(seed):
    a, b, c = matrix(design_of(CUBE, kind="sobol", n=4096, seed=seed)).T
    assert len(set((c * 4096).astype(int))) == 4096
    for bits in range(13):
        boxes = (a * 2**bits).astype(int) * 4096 + (b * 2 ** (12 - bits)).astype(int)
        assert len(set(boxes)) == 4096


@pytest.mark.parametrize("n", [1, 2, 3, 10, 257, 1000, 65537, 2**20 + 7])
def test_a_latin_hypercube_has_one_point_in_each_stratum(n):
    for column in matrix(design_of(CUBE, kind="lhs", n=n)).T:
        assert np.array_equal(np.sort((column * n).astype(int)), np.arange(n))


def test_small_permutations_are_equally_likely():
    draws = [tuple(cipher(key * 7919, 4).permuted(range(4))) for key in range(1200)]
    counts = np.unique(draws, axis=0, return_counts=True)[1]
    assert len(counts) == 24 and stats.chisquare(counts).pvalue > 0.001


@pytest.mark.slow_after(4)
@pytest.mark.parametrize("kind", ["random", "lhs"])
@pytest.mark.parametrize("n", [5000, 70000, 2**20 + 7])
def test_factors_neighbours_and_seeds_are_independent(kind, n):
    a, b, c = matrix(design_of(CUBE, kind=kind, n=n)).T
    other_seed = matrix(design_of(CUBE, kind=kind, n=n, seed=1))[:, 0]
    bins = int(n**0.5 / 4)
    for partner in (b, c, other_seed, np.roll(a, 1), np.roll(a, 1024), np.arange(n) / n):
        cells = np.bincount((a * bins).astype(int) * bins + (partner * bins).astype(int), minlength=bins**2)
        assert 1e-4 < stats.chi2_contingency(cells.reshape(bins, bins)).pvalue < 1 - 1e-4


@pytest.mark.parametrize(
    ("entry", "truth"),
    [
        ({"from": 2, "to": 5}, stats.uniform(2, 3)),
        ({"plus_minus": "20%"}, stats.uniform(1.6, 0.8)),
        ({"from": 0.01, "to": 10, "scale": "log"}, stats.loguniform(0.01, 10)),
        ({"distribution": "log-uniform", "from": 0.01, "to": 10}, stats.loguniform(0.01, 10)),
        ({"distribution": "normal", "mean": -1, "sd": 2}, stats.norm(-1, 2)),
        ({"distribution": "lognormal", "median": 3, "sd_of_log": 0.5}, stats.lognorm(0.5, scale=3)),
        (
            {"distribution": "lognormal", "mean_of_log": -1, "sd_of_log": 2},
            stats.lognorm(2, scale=1 / math.e),
        ),
        ({"distribution": "triangular", "from": 1, "mode": 2, "to": 5}, stats.triang(0.25, 1, 4)),
        ({"distribution": "triangular", "from": 1, "mode": 1, "to": 5}, stats.triang(0, 1, 4)),
        ({"distribution": "triangular", "from": 1, "mode": 5, "to": 5}, stats.triang(1, 1, 4)),
        ({"distribution": "beta", "alpha": 2, "beta": 5}, stats.beta(2, 5)),
        ({"distribution": "beta", "alpha": 0.5, "beta": 3, "from": 1, "to": 4}, stats.beta(0.5, 3, 1, 3)),
        ({"distribution": "gamma", "shape": 3, "rate": 4}, stats.gamma(3, scale=0.25)),
        ({"distribution": "gamma", "shape": 0.3, "scale": 4}, stats.gamma(0.3, scale=4)),
    ],
)
@pytest.mark.parametrize("kept", [(0, 1), (0.2, 1), (0.1, 0.7)])
def test_distributions_have_scipys_quantiles(entry, truth, kept):
    cuts = {key: truth.ppf(share) for key, share in zip(("min", "max"), kept, strict=True) if 0 < share < 1}
    fractions = matrix(design_of({"b": UNIT}, kind="random", n=2000))[:, 0]
    design = design_of({"b": entry | cuts}, kind="random", n=2000)
    expected = truth.ppf(kept[0] + fractions * (kept[1] - kept[0]))
    np.testing.assert_allclose(matrix(design)[:, 0], expected, rtol=1e-9)
    np.testing.assert_allclose(design.extent("b"), truth.ppf(kept), rtol=1e-12)


@pytest.mark.parametrize(
    "entry",
    [
        {"distribution": "lognormal", "arithmetic_mean": 0.3, "arithmetic_sd": 0.1},
        {"distribution": "gamma", "mean": 0.3, "sd": 0.1},
        {"distribution": "beta", "mean": 0.3, "sd": 0.1},
        {"distribution": "beta", "mean": 0.3, "sd": 0.1, "from": -1, "to": 0.6},
    ],
)
def test_a_mean_and_sd_are_those_of_the_values(entry):
    values = matrix(design_of({"a": entry}, kind="sobol", n=2**14))
    assert (values.mean(), values.std()) == pytest.approx((0.3, 0.1), rel=2e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_tabulated_quantiles_match_the_exact_ones_for_any_shape():
    generator = np.random.default_rng(0)
    fractions = special.expit(generator.uniform(-14, 14, 500))
    for a, b in 10 ** generator.uniform(-3, 5, (40, 2)):
        for quantile, shape in ((special.gammaincinv, (a,)), (special.betaincinv, (a, b))):
            np.testing.assert_allclose(
                tabulated(quantile, shape, fractions), quantile(*shape, fractions), 1e-10
            )


def test_saltelli_groups_take_their_factors_from_b_together():
    design = design_of(CUBE, kind="saltelli", n=8, groups={"ends": ["c", "a"]}, second_order=True)
    assert (list(design.groups), design.alignment) == (["ends", "b"], 6)
    for a, ends, middle, other_ends, other_middle, b in matrix(design).reshape(8, 6, 3):
        assert (a != b).all()
        assert ends.tolist() == other_middle.tolist() == [b[0], a[1], b[2]]
        assert middle.tolist() == other_ends.tolist() == [a[0], b[1], a[2]]


@pytest.mark.parametrize("levels", [2, 4, 10])
def test_a_morris_trajectory_moves_each_factor_once_by_half_its_levels(levels):
    runs = matrix(design_of(CUBE, kind="morris", n=3000, levels=levels)).reshape(3000, 4, 3)
    moves = np.abs(np.diff(runs, axis=1))
    assert ((moves > 0).sum(axis=1) == 1).all() and ((moves > 0).sum(axis=2) == 1).all()
    np.testing.assert_allclose(moves.sum(axis=1), levels / (2 * (levels - 1)))
    starts, counts = np.unique(runs[:, 0], return_counts=True)
    np.testing.assert_allclose(starts, np.linspace(0, 1, levels))
    orders = np.unique(moves.argmax(axis=2), axis=0, return_counts=True)[1]
    assert len(orders) == 6 and min(stats.chisquare(orders).pvalue, stats.chisquare(counts).pvalue) > 0.001


def test_morris_levels_of_an_unbounded_factor_are_finite():
    design = design_of({"a": {"distribution": "normal", "mean": 0, "sd": 1}}, kind="morris", n=50)
    np.testing.assert_allclose(np.unique(matrix(design)), stats.norm.ppf([0.125, 0.375, 0.625, 0.875]))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("kind", ["grid", *KINDS])
def test_a_billion_points_take_no_memory(kind):
    vary = dict.fromkeys("abc", UNIT | {"points": 1024})
    size = {} if kind == "grid" else {"n": 2**30}
    design_of(vary, kind=kind, **size).points(0, 10)  # loads what any design of this kind needs
    tracemalloc.start()
    design = design_of(vary, kind=kind, **size)
    last = design.points(2**30 - 1000, 2**30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(last["c"]) == 1000 and peak < 1e6 and len(pickle.dumps(design)) < 1e5


def test_small_designs_import_nothing_heavy():
    script = """
import sys
from sweep.design.reading import read_design
from sweep.design.distributions import tabulated
from sweep.text.document import Document
for design in [{}] + [{"kind": kind, "n": 64} for kind in ("lhs", "sobol", "saltelli", "morris")]:
    study = Document.of({"vary": {"a": {"from": 0, "to": 1, "points": 9}}, "design": design})
    read_design(study, {"a": 1.0}, []).points(0, 9)
print(sorted({"numba", "scipy.stats", "scipy.special", "pandas", "openpyxl"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"
