"""The only part of a step that differs between plants: moving the state through a piece of constant command.

A *lane* is a column of a flow's work arrays, which holds one environment while it is worked on.
"""
