"""Measured traffic: `Trace` and `Requests`, and the functions that read them from files.

Reading has three stages, which `_stages.py` joins. Each imports only those before it:

    _sources/   files and archives      -> bytes and text
    _formats/   bytes and text          -> a `Table` of rows and columns
    _meaning/   a table                 -> times, events or counts, and work per slot or requests

`_cells/` reads one date, number or column name, for the last two. `_ledger.py` takes the notes
of all three.
"""

from qcore.traces._read import read_requests, read_trace
from qcore.traces._requests import Requests
from qcore.traces._trace import Trace

__all__ = ["Requests", "Trace", "read_requests", "read_trace"]
