"""The one exception that bad input raises, and the one warning that odd input raises."""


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
