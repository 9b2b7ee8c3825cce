"""From the command line to the flags that were given."""

import argparse
import difflib
import re
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from baselines.cli.options import COMMANDS, OPTIONS, Command


class UsageError(Exception):
    """A mistake of the user's, to be told in one line."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, formatter_class=formatter, **keywords)
        # Values such as -0.5,0.5 and -1e-3 are not flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")

    def error(self, message: str) -> NoReturn:
        raise UsageError(message)


def parse_arguments(arguments: Sequence[str]) -> tuple[str, dict[str, Any]]:
    if not arguments or arguments[0] in ("-h", "--help"):
        width = max(map(len, COMMANDS))
        listing = "\n".join(f"  {name:{width}}  {command.summary}" for name, command in COMMANDS.items())
        print(f"usage: delay-gym COMMAND [options]\n\n{listing}\n\nexample: delay-gym {COMMANDS['compare'].example}")
        print("delay-gym COMMAND --help lists a command's options.")
        raise SystemExit(0)
    name = arguments[0]
    if name == "--version":
        from importlib.metadata import version

        print(f"delay-gym {version('delay-gym')}")
        raise SystemExit(0)
    if name not in COMMANDS:
        raise UsageError(f"unknown command {name!r}{_guess(name, COMMANDS)}; known: {', '.join(COMMANDS)}")
    parser = _command_parser(name, COMMANDS[name])
    flags, unknown = parser.parse_known_intermixed_args(arguments[1:])
    if unknown:
        word = unknown[0].partition("=")[0]
        guess = _guess(word, parser._option_string_actions)
        raise UsageError(f"{name} takes no {word!r}{guess}; see delay-gym {name} --help")
    return name, {key: value for key, value in vars(flags).items() if value not in (None, [])}


def _guess(word: str, allowed: Iterable[str]) -> str:
    """Return a suggestion as `delay_gym.values.suggestion` does, without the cost of importing Gymnasium."""
    return "".join(f" (did you mean {close!r}?)" for close in difflib.get_close_matches(word, list(allowed), n=1))


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _command_parser(name: str, command: Command) -> _Parser:
    positional = "" if command.positional is None else f" [{command.positional[0]}]"
    parser = _Parser(
        prog=f"delay-gym {name}",
        usage=f"delay-gym {name}{positional} [options]",
        description=command.summary,
        epilog=f"example: delay-gym {command.example}",
    )
    if command.positional is not None:
        key, nargs, text = command.positional
        parser.add_argument(key, nargs=nargs, help=text, default=None)
    for key in command.options:
        option = OPTIONS[key]
        if option.placeholder is None:
            parser.add_argument(_flag(key), action="store_true", help=option.help)
        else:
            text = option.help + (f" ({option.default})" if isinstance(option.default, int) else "")
            action = "append" if option.repeated else "store"
            parser.add_argument(_flag(key), action=action, metavar=option.placeholder, help=text)
    if name == "train":
        text = "continue the run in this folder, or in --out"
        parser.add_argument("--resume", nargs="?", const=True, metavar="RUN", help=text)
    parser.add_argument("--config", metavar="FILE", help="TOML or JSON with settings and options; flags override it")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    if command.takes_settings:
        _add_settings(parser)
    return parser


def _add_settings(parser: _Parser) -> None:
    from delay_gym.settings import DECLARATIONS

    group = parser.add_argument_group(
        "settings of the environment",
        "A value is a number, a time such as 200ms, a list such as 0.1,0.3, none, or JSON.\n"
        "The double integrator's defaults are in brackets.",
    )
    for key, each in DECLARATIONS.items():
        text = "{1}: {2} ({0})".format(*each.described())
        group.add_argument(_flag(key), metavar="VALUE", help=text.replace("%", "%%"))
