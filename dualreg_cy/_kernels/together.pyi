from collections.abc import Callable
from typing import TypeVar

_Result = TypeVar("_Result")

def run_together(calls: list[Callable[[], _Result]], threads: int) -> list[_Result]: ...
