"""Runs a command, and turns what goes wrong into one line and an exit status."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from qcore.cli._output import complain
from qcore.cli._parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default the program's own, and return the exit status.

    That is 0 for success, 2 for a bad argument or file, and 130 after Ctrl-C.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a file's text, on an ASCII terminal
    parser = build_parser()
    try:
        arguments = parser.parse_args(argv)
        if arguments.command is None:
            parser.print_help()
            return 0
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            text = arguments.run(arguments, caught)
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            complain("warning", message)
        print(text, flush=True)
    except SystemExit as stop:  # from --help and --version
        return int(stop.code or 0)
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again as it shuts down.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError) as error:
        complain("error", str(error))
        return 2
    except MemoryError:
        complain("error", "out of memory; try a longer --slot")
        return 2
    except KeyboardInterrupt:
        complain("error", "interrupted")
        return 130
    return 0
