"""What a cell or a heading says by itself. Formats look for tables by it, and meaning reads it.

arrays    `Cells`, part of a column
kinds     whether a cell looks like a time, a number or text
numbers   decimal marks and thousands separators
rounding  times in floating point, as whole nanoseconds
dates     dates and times of day, in text
iso       ISO times straight from bytes
naming    what the name of a column says about it
"""
