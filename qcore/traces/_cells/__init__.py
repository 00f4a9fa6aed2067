"""What a cell or a heading says by itself. Formats look for tables by it, and meaning reads it.

arrays    `Cells`, part of a column
kinds     whether a cell looks like a time, a number or text
numbers   decimal marks and thousands separators
rounding  times in floating point, as whole nanoseconds
digits    numeric times that were rounded, or are a time of day
dates     dates and times of day, in text
spans     cells that still lie in a block of bytes, for the kernel
quantities  numbers with units, and the lack of a number
naming    what the name of a column says about it
"""
