"""Files in, delays out: tables, JSON, key=value lines, the output of ping and fping, and lines that match a pattern."""

from delay_gym.latency_logs import fping, patterns, ping, table_delays, unused_lines
from delay_gym.latency_logs.log import Keys, Log
from delay_gym.tables import delimited, structured
from delay_gym.tables.text import Text
from delay_gym.tables.vocabulary import FOREIGN_WORDS
from delay_gym.text_files import decode
from delay_gym.values import InputError

__all__ = ["Keys", "Log", "read_log"]


def read_log(content: bytes, path: object, keys: Keys) -> Log:
    text = None
    try:
        text = Text(decode(content, "the file", FOREIGN_WORDS))
        log = _read(text, keys)
        unused_lines.account_for(text, log, keys)
    except InputError as error:
        advice = patterns.advice(text, str(error)) if text and text.head and keys.pattern is None else ""
        raise InputError(f"latency_trace: {path}: {error}{advice}") from None
    return log


def _read(text: Text, keys: Keys) -> Log:
    if keys.pattern is not None:
        return table_delays.read_table(patterns.as_table(text, keys.pattern), text, keys)
    if fping.is_fping(text):
        return fping.read_fping(text, keys)
    if ping.is_ping(text):
        return ping.read_ping(text, keys)
    table = structured.as_table(text, keys.column) or delimited.as_table(text, [keys.column], keys.blanks == "lost")
    return table_delays.read_table(table, text, keys)
