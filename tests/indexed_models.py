"""Seeded random indexed models, each with a twin that is written out element by element.

The twin is made here by plain loops over text, and shares no code with the reader of indexed models. Every
rate is positive and bounded by its source, so that the models are tame enough to integrate.
"""

import itertools
import random
import re
from dataclasses import dataclass, field

DIMENSIONS = {"age": ("a", "b"), "stage": ("k", "m"), "place": ("p", "q")}
DIMENSION_OF = {index: name for name, indices in DIMENSIONS.items() for index in indices}
WORDS = ["child", "20-24", "75+", "[0,5)", "north side", "o'er", "a:b", "x->y"]


@dataclass
class Twins:
    indexed: dict
    written_out: dict
    names: dict = field(default_factory=dict)  # the twin's name for each element, in the order of the states


def random_twins(seed, events=True, largest=3):
    return _Generator(random.Random(seed), largest).twins(events)


class _Generator:
    """A term is a pair: its indexed text, and a function from the positions of indices to its scalar text."""

    def __init__(self, rng, largest):
        self.rng = rng
        self.labels = {
            "age": rng.sample(WORDS, rng.randint(2, min(largest, len(WORDS)))),
            "stage": [str(at + 1) for at in range(rng.randint(1, largest))],
            "place": [f"site{at}" for at in range(rng.randint(2, largest))],
        }
        self.arrays = {}  # the indices that each name is declared with
        self.readable = []
        self.indexed = {key: {} for key in ("parameters", "initial", "definitions", "equations", "observe")}
        self.twin = {key: {} for key in self.indexed}
        self.indexed["flows"], self.twin["flows"] = [], []

    def size(self, index):
        return len(self.labels[DIMENSION_OF[index]])

    def bindings(self, indices):
        indices = list(dict.fromkeys(indices))
        for positions in itertools.product(*(range(1, self.size(index) + 1) for index in indices)):
            yield dict(zip(indices, positions, strict=True))

    def quoted(self, index, position):
        return "'" + self.labels[DIMENSION_OF[index]][position - 1].replace("'", "''") + "'"

    def fixed(self, own):
        position = self.rng.randint(1, self.size(own))
        forms = [str(position), self.quoted(own, position), *["last"] * (position == self.size(own))]
        return self.rng.choice(forms), lambda at: position

    def subscript(self, own, free):
        usable = [index for index in free if DIMENSION_OF[index] == DIMENSION_OF[own]]
        if not usable or self.rng.random() < 0.15:
            return self.fixed(own)
        index, offset = self.rng.choice(usable), self.rng.choice([0, 0, 0, 1, -1, 2])
        return index + f" {'+-'[offset < 0]} {abs(offset)}" * (offset != 0), lambda at: at[index] + offset

    def element(self, name, subscripts):
        """Its twin is None past either end."""

        def scalar(at):
            positions = [position(at) for _, position in subscripts]
            inside = all(
                1 <= p <= self.size(own) for p, own in zip(positions, self.arrays[name], strict=True)
            )
            return "_".join([name, *map(str, positions)]) if inside else None

        return name + f"[{', '.join(text for text, _ in subscripts)}]" * bool(subscripts), scalar

    def general(self, name, indices):
        return self.element(name, [(index, lambda at, index=index: at[index]) for index in indices])

    def read(self, name, free):
        text, scalar = self.element(name, [self.subscript(own, free) for own in self.arrays[name]])
        return text, lambda at: scalar(at) or "0"

    def term(self, free, depth=2):
        kind = self.rng.choice(
            ["read"] * 3 + ["number", "index"] + ["pair", "sum", "choice", "whole"] * 2 * bool(depth)
        )
        if kind == "read":
            return self.read(self.rng.choice(self.readable), free)
        if kind == "index" and free:
            index = self.rng.choice(free)
            return f"{index}/4", lambda at: f"{at[index]}/4"
        if kind == "pair":
            form = self.rng.choice(
                ["({} + {})", "({})*({})", "({})/(1 + {})", "exp(-({}) - ({}))", "tanh({} + {})"]
            )
            (first, one), (second, other) = self.term(free, depth - 1), self.term(free, depth - 1)
            return form.format(first, second), lambda at: form.format(one(at), other(at))
        if kind == "sum":
            return self.summed(free, depth)
        if kind == "choice" and free:
            return self.choice(free, depth)
        if kind == "whole" and (arrays := [name for name in self.readable if self.arrays[name]]):
            name = self.rng.choice(arrays)
            elements = map(self.general(name, self.arrays[name])[1], self.bindings(self.arrays[name]))
            text = f"({' + '.join(elements)})/8"
            return f"sum({name})/8", lambda at: text
        number = str(round(self.rng.uniform(0.1, 1), 2))
        return number, lambda at: number

    def summed(self, free, depth):
        """It may bind an index that is free outside it too."""
        name = self.rng.choice([name for name in self.readable if self.arrays[name]])
        over = [self.rng.choice(DIMENSIONS[DIMENSION_OF[own]]) for own in self.arrays[name]]
        (first, one), indices = self.general(name, over), list(dict.fromkeys(over))
        second, other = self.term([*free, *indices], depth - 1)

        def scalar(at):
            return (
                "("
                + " + ".join(f"{one(at | inner)}*({other(at | inner)})" for inner in self.bindings(indices))
                + ")/4"
            )

        return f"sum({first}*({second}), {', '.join(indices)})/4", scalar

    def choice(self, free, depth):
        index, (first, yes), (second, no) = (
            self.rng.choice(free),
            self.term(free, depth - 1),
            self.term(free, depth - 1),
        )
        position = self.rng.randint(1, self.size(index))
        test, holds = self.rng.choice(
            [
                (f"{index} == {self.quoted(index, position)}", lambda at: at[index] == position),
                (f"1 < {index} <= {position}", lambda at: 1 < at[index] <= position),
                (f"{index} != last", lambda at: at[index] != self.size(index)),
            ]
        )
        if self.rng.random() < 0.3:  # the branch that is not taken divides by zero
            text = f"({first} if {index} == {position} else 1/({index} - {position})^2)"
            return (
                text,
                lambda at: f"({yes(at)})" if at[index] == position else f"1/{(at[index] - position) ** 2}",
            )
        return f"({first} if {test} else {second})", lambda at: f"({yes(at) if holds(at) else no(at)})"

    def shape(self):
        indices = self.rng.choice(["", "a", "a", "k", "p", "ak", "ab", "pa", "ba", "akp"])
        return list(indices)

    def give(self, indexed, twin, name, make, override=True):
        """A general key, perhaps in other indices than the array's own, and perhaps an override."""
        own = self.arrays[name]
        is_new = not any(key.partition("[")[0] == name for table in self.indexed.values() for key in table)
        swapped = dict(zip("abkmpq", "bamkqp", strict=True))
        free = own if is_new or self.rng.random() < 0.5 else [swapped[index] for index in own]
        keys = [(self.general(name, free), free)]
        if own and override and self.rng.random() < 0.5:
            subscripts = [(index, lambda at, index=index: at[index]) for index in free]
            axis = self.rng.randrange(len(own))
            subscripts[axis] = self.fixed(own[axis])
            keys.append((self.element(name, subscripts), free[:axis] + free[axis + 1 :]))
        written = {}
        for (key, scalar), indices in keys:
            written[key], value = make(indices)
            twin.update({scalar(at): value(at) for at in self.bindings(indices)})
        indexed.update(reversed(written.items()) if self.rng.random() < 0.5 else written)

    def numbers(self, free):
        table = {tuple(at.values()): round(self.rng.uniform(0.1, 1), 3) for at in self.bindings(free)}

        def nested(done):
            if len(done) == len(free):
                return table[done]
            return [nested((*done, at + 1)) for at in range(self.size(free[len(done)]))]

        return nested(()), lambda at: table[tuple(at[index] for index in free)]

    def bounded(self, free, times=("1", lambda at: "1")):
        text, scalar = self.term(free)
        return f"{times[0]}*tanh({text})", lambda at: f"{times[1](at)}*tanh({scalar(at)})"

    def declare(self, table, name, indices, make):
        self.arrays[name] = indices
        self.give(self.indexed[table], self.twin[table], name, make)

    def flow(self, source, target):
        subscripts = [
            [self.subscript(own, [own]) for own in self.arrays.get(end, [])] for end in (source, target)
        ]
        ends = [
            self.element(end, at) if end else ("", lambda at: "")
            for end, at in zip((source, target), subscripts, strict=True)
        ]
        free = sorted(
            {text[0] for end in subscripts for text, _ in end if re.fullmatch(r"[a-z]( .*)?", text)}
        )
        rate, scalar = self.bounded(free, ends[0] if source else ("0.1", lambda at: "0.1"))
        rows = [(ends[0][1](at), ends[1][1](at), at) for at in self.bindings(free)]
        rows = [
            (first, second, at)
            for first, second, at in rows
            if None not in (first, second) and first != second
        ]
        if rows:
            self.indexed["flows"].append(f"{ends[0][0]} -> {ends[1][0]}: {rate}")
            self.twin["flows"] += [f"{first} -> {second}: {scalar(at)}" for first, second, at in rows]

    def rates(self, states):
        for state in states[:-1]:
            text, scalar = self.general(state, self.arrays[state])
            self.indexed["flows"].append(f"{text} ->: 0.1*{text}")
            self.twin["flows"] += [
                f"{scalar(at)} ->: 0.1*{scalar(at)}" for at in self.bindings(self.arrays[state])
            ]
        for _ in range(5):
            self.flow(self.rng.choice([*states[:-1], None]), self.rng.choice(states[:-1]))
        self.give(self.indexed["equations"], self.twin["equations"], states[-1], self.bounded)

    def event(self, time):
        indexed, twin = {}, {}
        for name in self.rng.sample(["c0", "c1", "d0", "X0", "X1"], 2):
            self.give(indexed, twin, name, self.bounded)
        return {"at": time, "set": indexed}, {"at": time, "set": twin}

    def twins(self, events):
        for name, indices in (("c0", []), ("c1", ["a", "b"]), ("c2", self.shape())):
            self.declare("parameters", name, indices, self.numbers)
            self.readable.append(name)
        self.declare("parameters", "d0", self.shape(), self.bounded)
        self.readable.append("d0")
        states = {"X0": ["a", "k"], "X1": self.shape(), "X2": self.shape(), "X3": self.shape()}
        for name, indices in states.items():
            if name == "X2":  # a definition that initial values may read
                self.declare("definitions", "early", self.shape(), self.bounded)
                self.readable.append("early")
            self.declare("initial", name, indices, self.rng.choice([self.numbers, self.bounded]))
            self.readable.append(name)
        for table, name in (("definitions", "f0"), ("definitions", "f1"), ("observe", "seen")):
            self.declare(table, name, self.shape(), self.bounded)
            self.readable.append(name)
        self.rates(list(states))
        if events:
            self.indexed["events"], self.twin["events"] = map(
                list, zip(self.event(0.5), self.event(1.25), strict=True)
            )
        self.indexed["dimensions"] = {
            name: {"index": list(indices)}
            | ({"size": len(self.labels[name])} if name == "stage" else {"labels": self.labels[name]})
            for name, indices in DIMENSIONS.items()
        }
        return Twins(self.indexed, self.twin, self.names([*states, "seen", "c0", "c1", "c2", "d0"]))

    def names(self, arrays):
        names = {}
        for name in arrays:
            for at in self.bindings(self.arrays[name]):
                labels = ",".join(
                    self.labels[DIMENSION_OF[index]][position - 1] for index, position in at.items()
                )
                names[name + f"[{labels}]" * bool(at)] = self.general(name, self.arrays[name])[1](at)
        return names
