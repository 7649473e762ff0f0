"""Stability classes of the reference models, and an R0, by LAPACK alone, sharing no code with the product.

With its force of infection z fixed, each model is linear in the states. So the equilibria are the
eigenvectors of a pencil A + zB, and the Jacobian at each comes from a complex step.
"""

import re

import numpy as np

# The text that z stands for, with its numerator and denominator. The first that a model holds applies.
FORCES = [
    (r"I/\(S \+ E \+ I \+ R\)", "I", "S + E + I + R"),
    (r"B/\(K \+ B\)", "B", "K + B"),
    (r"(?<=[SEV]\*)I|(?<=\*)I(?=\*)", "I", "1"),
]


def random_parameters(entry, count, seed):
    """Each within a factor of 10 of the first scenario; shares, and any that is 0 there, in (0, 1)."""
    random = np.random.default_rng(seed)
    text = " ".join(entry["equations"].values())
    return {
        name: random.uniform(0, 1, count)
        if f"1 - {name})" in text or value == 0
        else value * 10 ** random.uniform(-1, 1, count)
        for name, value in next(iter(entry["scenarios"].values()))["parameters"].items()
    }


def _evaluate(texts, entry, parameters, x, **more):
    names = {**parameters, **dict(zip(entry["states"], x.T)), **more}  # noqa: B905
    return np.stack([eval(text, {}, names) + 0 * x[:, 0] for text in texts], axis=1)


def _jacobian(entry, parameters, x):
    texts = [entry["equations"][state] for state in entry["states"]]
    columns = [_evaluate(texts, entry, parameters, x + 1e-100j * unit) for unit in np.eye(x.shape[1])]
    return columns[0].real, np.stack([column.imag * 1e100 for column in columns], axis=2)


def _candidates(entry, parameters, count):
    texts = [entry["equations"][state] for state in entry["states"]]
    pattern, top, bottom = next(force for force in FORCES if re.search(force[0], " ".join(texts)))
    texts = [*(re.sub(pattern, "z", text) for text in texts), f"z*({bottom}) - {top}"]
    size = len(entry["states"])

    def pencil(z):
        at = [np.tile(unit, (count, 1)) * 1j for unit in np.eye(size)]
        columns = [_evaluate(texts, entry, parameters, x, z=z) for x in at]
        return np.stack([*(column.imag for column in columns), columns[0].real], axis=2)

    A, B = pencil(0.0), pencil(1.0) - pencil(0.0)
    shift = -0.7 * np.abs(A[:, 0, 0] / B[:, 0, 0])
    inverse_gaps = np.linalg.eigvals(np.linalg.solve(A + shift[:, None, None] * B, B))
    yield np.arange(count), -np.linalg.solve(A[:, :size, :size], A[:, :size, size:])[:, :, 0]
    for gap in inverse_gaps.T:
        z = shift - 1 / gap.real
        points = np.flatnonzero((gap.imag == 0) & (z > 1e-9 * -shift) & (z < 1e12 * -shift))
        matrix = (A + z[:, None, None] * B)[points]
        yield points, -np.linalg.solve(matrix[:, :size, :size], matrix[:, :size, size:])[:, :, 0]


def lapack_classes(entry, parameters):
    """The name of each point's class, and its number of equilibria."""
    count = len(next(iter(parameters.values())))
    infected = [entry["states"].index(state) for state in entry["infected"]]
    stable, found = np.zeros((2, count), int), []
    with np.errstate(all="ignore"):
        for kind, (points, x) in enumerate(_candidates(entry, parameters, count)):
            own = {name: values[points] for name, values in parameters.items()}
            for _ in range(4 if kind else 0):
                rates, jacobian = _jacobian(entry, own, x)
                step = np.linalg.solve(jacobian, rates[:, :, None])[:, :, 0]
                x = x - step
            real = np.ones(len(points), bool)
            if kind:
                real = (np.abs(step) < 1e-6 * x).all(axis=1)
                real &= x[:, infected].sum(axis=1) > 1e-20 * x.sum(axis=1)
                for earlier in found:
                    real &= ~np.isclose(earlier[points], x, rtol=1e-7, atol=0).all(axis=1)
            found.append(np.full((count, x.shape[1]), np.nan))
            found[-1][points[real]] = x[real]
            growth = np.linalg.eigvals(_jacobian(entry, own, x)[1][real]).real.max(axis=1)
            stable[min(kind, 1), points[real]] += growth < 0
    conditions = [stable.sum(axis=0) > 1, stable[0] > 0, stable[1] > 0]
    classes = np.select(conditions, ["bistable", "disease_free", "endemic"], "unstable")
    return classes, sum(np.isfinite(x[:, 0]) for x in found)


def age_structured_R0(contacts, beta, sigma, gamma, births, ageing, mu):
    """Of the benchmarks' model with four states for each age group. The births cancel."""
    unit = np.eye(len(contacts))
    sizes = (ageing / (ageing + mu)) ** np.arange(len(unit))
    leaving = (ageing + mu) * unit - ageing * np.eye(len(unit), k=-1)
    infectious = np.linalg.solve(leaving + gamma * unit, sigma * np.linalg.inv(leaving + sigma * unit))
    return np.abs(
        np.linalg.eigvals(beta * np.array(contacts) * np.outer(sizes, 1 / sizes) @ infectious)
    ).max()
