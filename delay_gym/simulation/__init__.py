"""A batch of episodes. Each part owns its arrays and its kernels, and `step.py` runs them in order.

1. Issue. `link.issue` scales the action to a command, or to a chunk of them. limiter.py holds it within the rate limit,
   and delays.py draws its delay or its loss.
2. Cut. `link.cut` divides the period into *pieces*, in each of which the actuator's command is constant. Each *path*,
   the way from an input into the plant with one of its dead times, has arrivals of its own.
3. Flow. `body.flow` moves the *body*, the actuator and the plant together, through each piece. This alone differs
   between plants.
4. Measure. `reference.update` moves the reference on, and `sensor.measure` adds lateness and noise.
5. Score. `objective.score` turns the true error and the command into the cost, the reward and the end.
6. Observe. The observation is gathered, a row for each environment.

With a chunk, one step does this for each period of the decision. A *dry run* is a copy of a simulator that sends
numbers in place of commands, to see which one acts when. Arrays have the batch as their last axis, so that the loops
vectorise. In their shapes n, m, q and B are the numbers of states, inputs, tracked outputs and environments.
"""
