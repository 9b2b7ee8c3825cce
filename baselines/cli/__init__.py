"""The `delay-gym` command. Nothing heavy is imported before the arguments are parsed."""

import contextlib
import importlib
import io
import json
import os
import sys
import warnings
from collections.abc import Iterator, Sequence

from baselines.cli.parser import UsageError, parse_arguments


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits with 0, with 1 if some cells failed, with 2 for a mistake in the input, or as a shell does on a signal."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        command, flags = parse_arguments(sys.argv[1:] if arguments is None else arguments)
        return _run(command, flags)
    except UsageError as error:
        # The traceback of a failure in the user's own code.
        for note in getattr(error.__cause__, "__notes__", ()):
            print(note, file=sys.stderr)
        _say("error", error)
        return 2
    except BrokenPipeError:
        # The reader has had enough, as `head` does. Python would complain again when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt as interrupt:
        print(f"\ndelay-gym: interrupted. {interrupt}".rstrip(), file=sys.stderr)
        return 130


def _run(command: str, flags: dict[str, object]) -> int:
    from baselines.cli.request import read_request
    from baselines.storage.files import plain
    from delay_gym import InputError
    from delay_gym.compiling.functions import MiscompiledError

    # As under "python -m", so that module:object finds the user's files.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    stdout = sys.stdout
    # What the user's own code prints must not end up in the JSON.
    with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            request = read_request(command, flags)
            work = importlib.import_module(f"{__name__}.{'compare' if command == 'sweep' else command}").run(request)
            # A command may yield its outcome, and then finish what nobody needs to wait for.
            for outcome in work if isinstance(work, Iterator) else [work]:
                text = json.dumps(plain(outcome.data), indent=1) if flags.get("json") else outcome.text
                print(text, file=stdout, flush=True)
        except BrokenPipeError:
            raise
        except (InputError, MiscompiledError, OSError) as error:
            raise UsageError(error) from error
    return outcome.exit_code


def _say(level: str, message: object) -> None:
    print(f"delay-gym: {level}: {' '.join(str(message).splitlines())}", file=sys.stderr)
