"""The one exception that bad input raises, and the one warning that odd input raises."""

import os
import sys
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A file, array or setting that cannot be used. The message names it and the cause.

    Example:
        try:
            register("source.laz", "target.laz")
        except InputError as error:
            print(error)  # source.laz: no such file
    """


class InputWarning(UserWarning):
    """Input that was used, though something about it deserves a look.

    Example:
        warnings.simplefilter("error", InputWarning)  # stop at odd input too
    """


def warn_user(messages: Iterable[str]) -> None:
    """Raises each message as an InputWarning, at the line of the user's program that called the library."""
    package, frame, level = os.path.dirname(os.path.dirname(__file__)), sys._getframe(), 1  # noqa: PTH120
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, InputWarning, stacklevel=level)
