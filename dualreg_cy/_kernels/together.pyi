from collections.abc import Callable
from typing import TypeVar

_Result = TypeVar("_Result")

def run_together(functions: list[Callable[[], _Result]], threads: int) -> list[_Result]: ...
def run_with_team(function: Callable[[], _Result], threads: int) -> _Result: ...
