"""A value as it is typed after a flag."""

import json
from typing import Any

from delay_gym import InputError


def parse_value(text: str) -> Any:
    """Return the text's value if it is JSON, a list if it has commas, and otherwise the text itself."""
    word = text.strip()
    if word.lower() in ("none", "true", "false"):
        return {"none": None, "true": True, "false": False}[word.lower()]
    try:
        return json.loads(word)
    except (ValueError, RecursionError) as error:
        if word.startswith("{"):
            raise InputError(f"{text[:200]!r} is not valid JSON: {error}") from error
    return [parse_value(part) for part in word.strip("()[]").split(",")] if "," in word else word
