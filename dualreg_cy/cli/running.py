"""Exit statuses, shared with `dualreg-flow`."""

import io
import os
import sys
from collections.abc import Callable

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.text import printable

DONE, NOT_GOOD, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def run(program: str, command: Callable[[], int]) -> int:
    """Turns what a user can mend into one line and a status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # on Windows a pipe or a file gets a code page, not UTF-8
    try:
        return command()
    except InputError as error:
        message = str(error)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        return BAD_INPUT
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except MemoryError:
        message = "out of memory; try a larger voxel, or fewer scans at once"
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return INTERRUPTED
    print(f"{program}: {printable(message)}", file=sys.stderr)
    return BAD_INPUT
