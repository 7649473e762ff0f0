"""What an imported model's equations leave out: the reactions that they are sums of."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class ReactionNetwork:
    """The reactions of a model, which stochastic runs need.

    Attributes:
        reactions: For the definition that holds each reaction's rate, the individuals that each state gains.
        compartments: For each state that is a concentration, the name of its compartment's size.
        obstacle: Why reactions alone do not describe the model, if they do not.
    """

    reactions: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    compartments: Mapping[str, str] = field(default_factory=dict)
    obstacle: str = ""
