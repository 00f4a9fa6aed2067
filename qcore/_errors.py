"""qcore's own error, and warnings that point at the caller's line."""

import os
import sys
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


class InputError(ValueError):
    """A file that can't be used. The message names the file, the cause and, if any, the line."""

    __module__ = "qcore"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first frame outside qcore."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
