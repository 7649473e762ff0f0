from .chain import (
    Chain as Chain,
    Reaction as Reaction,
    chain_of_flows as chain_of_flows,
    chain_of_reactions as chain_of_reactions,
)
from .kernel import Recording as Recording
from .population import Fault as Fault
from .task import Simulation as Simulation
