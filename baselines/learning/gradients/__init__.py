"""Derivatives through the simulation itself, for `apg` and for a user's torch. Only training may use them.

There is no second physics. The simulator plays while a dry run says which command each piece holds (tape.py). A
period's derivatives are differences of the flow (slopes.py), and adjoint.py chains them backwards. `apg` calls these
directly. `DifferentiableEnv` adds the rest of the observation (outputs.py) and autograd (env.py), and refuses a new
setting until outputs.py lists it.
"""
