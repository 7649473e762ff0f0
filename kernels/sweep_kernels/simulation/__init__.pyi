from .measures import Measuring as Measuring, Readings as Readings
from .problem import (
    ROW as ROW,
    FinalValue as FinalValue,
    Jump as Jump,
    Problem as Problem,
    Trigger as Trigger,
)
