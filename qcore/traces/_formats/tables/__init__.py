"""Tables, whose columns have to be guessed.

delimited    CSV and its kin, for any text that is in no other format
layout       guesses a table's separator, header and first row
workbooks, columnar, frames
             xlsx; Parquet and Arrow; pandas
wide         turns a table with a column for each minute into one with a row for each
intervals    turns a column of intervals, such as 09:00-09:30, into their starts
"""
