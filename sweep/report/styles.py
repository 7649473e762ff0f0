"""The parts of a report, set as plain text or as LaTeX."""

from __future__ import annotations

import textwrap
from collections.abc import Collection, Mapping, Sequence

from sweep.model.writing import to_text
from sweep.report import latex
from sweep.report.tidying import written_size
from sweep.result.wording import aligned
from sweep_kernels.symbolic import Expr

_WIDTH = 110
_LONGEST = 2000  # operands and operations; more helps no reader
Rows = Sequence[Sequence[str]]


class Text:
    """Plain text. Its expressions are in the model format, so they can be pasted into a model."""

    def __init__(self, declared: Collection[str], symbols: Mapping[str, str] | None = None) -> None:
        self.declared, self.symbols = declared, symbols

    def heading(self, title: str) -> str:
        return f"\n{title}"

    def note(self, words: str) -> str:
        return textwrap.fill(words, _WIDTH, initial_indent="  ", subsequent_indent="  ")

    def name(self, word: str) -> str:
        return word

    def number(self, digits: str) -> str:
        return digits

    def meaning(self, name: str, about: str) -> str:
        return self.note(f"{name}: {about}.")

    def words(self, text: str) -> str:
        """Words within a formula."""
        return text

    def flows(self, rows: Rows) -> str:
        """A list of flows. Each row has a source, a target and a rate; an end may be empty."""
        return "\n".join(f"  {f'{source} -> {target}'.strip()}: {rate}" for source, target, rate in rows)

    def rate(self, state: str) -> str:
        return f"d{state}/dt"

    def entry(self, matrix: str, *indices: str) -> str:
        return f"{matrix}[{', '.join(indices)}]"

    def formula(self, expr: Expr) -> str:
        return self._expression(expr) if written_size(expr) <= _LONGEST else self._too_long

    _too_long = "(too long to write out)"

    def _expression(self, expr: Expr) -> str:
        return to_text(expr, declared=self.declared)

    def equations(self, chains: Rows) -> str:
        """Aligned equations. Each chain is a line of things that are equal."""
        width = max(len(chain[0]) for chain in chains)
        return "\n".join("  " + " = ".join([chain[0].ljust(width), *chain[1:]]) for chain in chains)

    def table(self, rows: Rows) -> str:
        """A table. Each row has a name, a number and then words."""
        return "\n".join(aligned(rows, indent="  "))

    def matrix(self, title: str, labels: Sequence[str], rows: Rows) -> str:
        body = ([label, *row] for label, row in zip(labels, rows, strict=True))
        whole = self.table([[title, *labels], *body])
        fits = max(map(len, whole.splitlines())) <= _WIDTH
        return "\n" + (whole if fits else self._entries(title, labels, rows))

    def _entries(self, title: str, labels: Sequence[str], rows: Rows) -> str:
        chains = [
            [self.entry(title, labels[i], labels[j]), entry]
            for i, row in enumerate(rows)
            for j, entry in enumerate(row)
            if entry != "0"
        ]
        return self.equations(chains or [[title, "0"]])


class Latex(Text):
    _too_long = r"\text{(too long to write out)}"

    def heading(self, title: str) -> str:
        return f"\n\\subsection*{{{latex.text(title)}}}"

    def note(self, words: str) -> str:
        return textwrap.fill(latex.text(words), _WIDTH, break_long_words=False, break_on_hyphens=False) + "\n"

    def name(self, word: str) -> str:
        return latex.name(word, self.symbols)

    def number(self, digits: str) -> str:
        return latex.number(digits)

    def meaning(self, name: str, about: str) -> str:
        return f"${self.name(name)}$: {latex.text(about)}.\n"

    def words(self, text: str) -> str:
        return rf"\text{{{latex.text(text)}}}"

    def flows(self, rows: Rows) -> str:
        return _environment(
            "align*", latex.aligned([(rf"{source} \to {target}", rate) for source, target, rate in rows], ":")
        )

    def rate(self, state: str) -> str:
        return rf"\frac{{d{self.name(state)}}}{{dt}}"

    def entry(self, matrix: str, *indices: str) -> str:
        return f"{matrix}_{{{','.join(map(self.name, indices))}}}"

    def _expression(self, expr: Expr) -> str:
        return latex.expression(expr, self.symbols)

    def equations(self, chains: Rows) -> str:
        return _environment(
            "align*", latex.aligned([(chain[0], " = ".join(chain[1:])) for chain in chains], "=")
        )

    def table(self, rows: Rows) -> str:
        lines = [" & ".join([f"${row[0]}$", f"${row[1]}$", *map(latex.text, row[2:])]) for row in rows]
        return _environment("tabular", lines, "{lllp{0.45\\linewidth}}") + "\n"

    def matrix(self, title: str, labels: Sequence[str], rows: Rows) -> str:
        if len(rows) > 10:  # the most columns that amsmath allows by default
            return self._entries(title, labels, rows)
        return f"\\[ {title} = {_environment('pmatrix', [' & '.join(row) for row in rows])} \\]"


def _environment(kind: str, lines: Sequence[str], arguments: str = "") -> str:
    body = " \\\\\n".join(f"  {line}" for line in lines)
    return f"\\begin{{{kind}}}{arguments}\n{body}\n\\end{{{kind}}}"
