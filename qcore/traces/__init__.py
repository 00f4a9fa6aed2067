"""Measured traffic: `Trace`, and `read_trace`, which makes one from a file.

Reading has three stages, which `_stages.py` joins. Each imports only those before it:

    _sources/   files and archives      -> bytes and text
    _formats/   bytes and text          -> a `Table` of rows and columns
    _meaning/   a table                 -> times, events or counts, and work per slot

`_cells/` reads one date, number or column name, for the last two.
"""

from qcore.traces._read import read_trace
from qcore.traces._requests import Requests
from qcore.traces._trace import Trace

__all__ = ["Requests", "Trace", "read_trace"]
