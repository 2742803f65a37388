"""What both commands add to argparse: examples in the help, suggestions for slips, and wildcards."""

import glob
import os
import re
import sys
import textwrap
from argparse import Action, ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any

STATUSES = "Exit status: 0 done; 1 a pair is not good, a scan is unplaced or the tolerance is not met; 2 bad input."
HELP_WIDTH = 78
_OPTION = re.compile(r"--?[^\W\d][\w-]*(?==|$)")


class Parser(ArgumentParser):
    def __init__(self, *, examples: Sequence[str], notes: str = "", **settings: Any) -> None:
        self._options: list[str] = []
        self._commands: dict[str, Parser] = {}
        self._chooser: Any = None
        shown = "\n  ".join(["examples:", *examples])
        # Abbreviations would break scripts whenever an option is added.
        super().__init__(
            epilog="\n\n".join(filter(None, [notes, shown, textwrap.fill(STATUSES, HELP_WIDTH)])),
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,
            **settings,
        )

    def add_argument(self, *names: Any, **settings: Any) -> Action:
        self._options += [name for name in names if name.startswith("-")]
        return super().add_argument(*names, **settings)

    def add_command(self, name: str, summary: str, *examples: str, notes: str = "") -> "Parser":
        self._chooser = self._chooser or self.add_subparsers(dest="command", required=True, metavar="COMMAND")
        self._commands[name] = self._chooser.add_parser(
            name, help=summary, description=summary, examples=examples, notes=notes
        )
        return self._commands[name]

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> tuple[Namespace, list[str]]:  # type: ignore[override]
        """A slip is named before argparse can report what follows from it, such as a missing option."""
        words = list(sys.argv[1:] if args is None else args)
        for word in words[: words.index("--") if "--" in words else None]:
            if option := _OPTION.match(word):
                is_short = not word.startswith("--") and word[:2] in self._options
                if option[0] not in self._options and not is_short:
                    self._refuse("option", option[0], self._options)
            elif self._commands and not word.startswith("-"):
                if word not in self._commands:
                    self._refuse("command", word, list(self._commands))
                break
        return super().parse_known_args(words, namespace)

    def _refuse(self, kind: str, word: str, known: list[str]) -> None:
        close = [name for name in known if name.startswith(word)] or get_close_matches(word, known, 1)
        hint = f"did you mean {' or '.join(close)}?" if close else f"the {kind}s are {', '.join(known)}"
        self.exit(2, f"{self.prog}: unknown {kind} {word!r}; {hint}\n")


def expanded(names: Iterable[str]) -> list[str]:
    """Expands wildcards, which Windows' shells leave to the program. A name that exists, or matches nothing, stays."""
    found = []
    for text in names:
        # Brackets are common in the names of folders, and Windows gives them no meaning.
        patterns = [] if os.path.lexists(text) else [text.replace("[", "[[]"), text]
        matches = next(filter(None, (glob.glob(pattern, recursive=True) for pattern in patterns)), [text])  # noqa: PTH207
        found += sorted(matches)
    return found
