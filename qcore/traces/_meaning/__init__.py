"""Stage three: from tables to work per slot, or to requests. As `interpret` calls on them:

columns    which hold the times, and which the work
clocks     read a column of times into nanoseconds
amounts    reads a column of work
scan       the one pass over the rows, which puts them on the `spool` as numbers
extent     the earliest and latest times, and strays
kind       events or counts, from the `spacing` of the times
slots      cuts events and counts into slots
requests   puts events in order of arrival
counters   recognises a running counter, and takes its differences

The thresholds in these files are chosen values, not fitted ones. Each trades a silent misread
against a needless message, and the tests hold files from both sides of it.
"""
