"""An actuator that plays chunks, written out plainly, with times as exact fractions of a period."""

import math


def playlist(chunks, sent, arrivals, starts, blend):
    """The (arrival, start of entry 0, entries) of each chunk that is ever played. None is a loss."""
    played = []
    for number in sorted((k for k in range(len(chunks)) if arrivals[k] is not None), key=lambda k: (arrivals[k], -k)):
        if played and played[-1][3] > number:
            continue
        start = arrivals[number] if starts == "arrival" else sent[number]
        entries = list(chunks[number])
        for k, entry in enumerate(entries):
            if played and (older := math.floor(start + k - played[-1][1])) < len(entries):
                entries[k] = blend * played[-1][2][older] + (1 - blend) * entry
        played.append((arrivals[number], start, entries, number))
    return [each[:3] for each in played]


def command_at(played, time, neutral=0.0):
    """And how long it has been without a fresh entry."""
    arrived = [each for each in played if each[0] <= time]
    if not arrived:
        return neutral, time
    _, start, entries = arrived[-1]
    return entries[min(math.floor(time - start), len(entries) - 1)], max(time - start - len(entries), 0)


def instants(played):
    return {arrival for arrival, *_ in played} | {
        start + k for _, start, entries in played for k in range(len(entries))
    }
