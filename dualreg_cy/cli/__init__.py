"""The `dualreg` command: parses, calls, prints. Nothing heavy is imported until a command runs."""

from .arguments import parser
from .running import run


def main(argv: list[str] | None = None) -> int:
    arguments = parser().parse_args(argv)

    def command() -> int:
        from . import commands

        return int(getattr(commands, arguments.command)(arguments))

    return run("dualreg", command)
