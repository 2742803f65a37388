"""The one exception that bad input raises, and the one warning that odd input raises."""


class InputError(ValueError):
    """A file, array or setting that cannot be used. The message names it and the cause."""


class InputWarning(UserWarning):
    """Input that was used, though something about it deserves a look."""
