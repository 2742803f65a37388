"""The files that a flow run has loaded. A user's task returns a plain `Cloud`, which no longer says where it came from.

The notes are in the cache, where tasks in other processes find them.
"""

import os
import secrets
from pathlib import Path

from prefect.runtime import flow_run

from dualreg_cy.steps.step import Step, Store, key_of

_THIS_PROCESS = secrets.token_hex(8)  # stands for the run where tasks are called outside a flow


def _note(path: Path) -> Step[bool]:
    run = flow_run.root_flow_run_id or flow_run.id or _THIS_PROCESS
    return Step("load", path.name, key_of("input", str(run), os.path.realpath(path)), bool)


def note_loaded(store: Store, path: Path) -> None:
    store.put(_note(path), True)


def was_loaded(stores: list[Store], path: Path) -> bool:
    return any(store.get(_note(path)) for store in stores)
