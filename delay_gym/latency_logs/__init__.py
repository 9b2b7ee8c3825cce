"""Files in, delays out: tables, JSON, key=value lines, and the output of ping and fping."""

from delay_gym.latency_logs import delimited, fping, ping, structured, table
from delay_gym.latency_logs.log import Keys, Log
from delay_gym.latency_logs.text import Text
from delay_gym.latency_logs.vocabulary import FOREIGN_WORDS
from delay_gym.text_files import decode
from delay_gym.values import InputError

__all__ = ["Keys", "Log", "read_log"]


def read_log(content: bytes, path: object, keys: Keys) -> Log:
    try:
        text = Text(decode(content, "the file", FOREIGN_WORDS))
        if fping.is_fping(text):
            return fping.read_fping(text, keys)
        if ping.is_ping(text):
            return ping.read_ping(text, keys)
        return table.read_table(structured.as_table(text) or delimited.as_table(text), keys)
    except InputError as error:
        raise InputError(f"latency_trace: {path}: {error}") from None
