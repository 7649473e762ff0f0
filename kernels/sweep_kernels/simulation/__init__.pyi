from .measures import Measuring as Measuring, Readings as Readings
from .problem import (
    ROW as ROW,
    STRATUM as STRATUM,
    FinalValue as FinalValue,
    Jump as Jump,
    Problem as Problem,
    Trigger as Trigger,
)
from .pruning import pruned as pruned
from .state_space.base import positions_read as positions_read
