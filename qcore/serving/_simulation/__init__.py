"""Running requests through a pool.

simulate    the public function, and the `Experiment` that planning uses too
replay      one pass, request by request
measure     the jobs: long runs of random traffic, or passes over a log
recursion   the job for a central queue in which nothing is cancelled
error_bars  from a run's totals to a report, or a warning
pool        the one place that calls the event kernel
tally       histograms and sums, and how they merge
"""
