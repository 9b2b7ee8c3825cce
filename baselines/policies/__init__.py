"""Other people's policies: what they are, the wrappers that they bring, and how they are called.

`prepare`, in players.py, is the one door for every policy. A controller becomes a `Design`, whose own code the
stability analysis, tuning and the export read. So a subclass is treated as what it does, not as what it is called.
Any other policy takes these steps:

1. inspection.py looks at it once: its wrappers, its spaces, its training.
2. wrapper_choice.py joins its wrappers with the environment's, and prediction/ puts any predictor inside them.
3. charging.py finds its computation delay and its kind of observation.
4. fitting.py, wrapper_check.py and lost_statistics.py refuse what does not fit, changes the task, or lacks statistics.
5. plain_loop.py plays one episode after another. batched_loop.py and batched_gym_loop.py play a batch instead, if that
   is seen to agree.
"""
