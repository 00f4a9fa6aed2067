"""Running a system slot by slot.

simulate    the public function
compare     several policies on common random numbers
bootstrap   the doubt from having seen only so much traffic
measure     the job that warms lanes up and averages over them
layout      how a run's slots are shared among replicas and lanes
warm_up     how long lanes run before they are measured
error_bars  from a run's totals to a report, or a warning that the run is too short
lanes       the one place that calls the vector kernel
path        one run, slot by slot
evolve      the bare recursion, on given arrays
"""
