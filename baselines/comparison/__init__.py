"""Policies × settings × training seeds: running the cells, their statistics, and the tables and report.

1. `baselines.compare` and the command line each make a `Plan` (comparing.py). `contenders.named` turns a name into a
   contender, and nothing else reads the name.
2. running.py makes a `Cell` for each contender, point and training seed. Its name is a hash of its settings and of the
   user's objects in memory, and its record lists the user's modules and the files that it opened. If both still hold,
   scheduling.py reads it from cells/. Otherwise it runs here, on another core, or on a Dask cluster.
3. `Contender.play` tunes, trains or loads the policy, and plays it.
4. The measure runs the further cells that it needs: yardsticks, or the same policies without delay.
5. scoring/standings.py ranks the results at each point, and reporting/report.py lays them out. The outputs are written
   to a staging folder, and replace the old ones together.
"""
