from .announcing import (
    announced as announced,
    announcements as announcements,
    in_notebook as in_notebook,
    is_watched as is_watched,
)
from .array_types import Flags as Flags, Floats as Floats, Indices as Indices, Values as Values
from .cache import installed_version as installed_version, remembered as remembered
from .garbage_collection import allow_pauses as allow_pauses, collector_paused as collector_paused
from .shielding import shielded as shielded
