"""What notebooks 06 to 12 and the benchmarks need beyond alignlib, to try its method on simulated benches.

beam_walk, bias_filter, fiber, model_free   rival methods
tuning                                      their settings, and the seeds of the benches
faults, setups                              ways to break a bench, to knock it or to start it far off
taught                                      benches that are taught their pose, and one with an LED
replays                                     runs that validation repeats move by move
summaries, plots, animation                 tables and pictures of the results

It lies beside the notebooks, and `open_study` makes it importable from any working folder.
"""

import sys

import cloudpickle

# A worker may be on another machine, where only alignlib is installed. So this code is sent with the work.
# Define classes at the top of a module: the body of one inside a function arrives without its globals.
cloudpickle.register_pickle_by_value(sys.modules[__name__])
