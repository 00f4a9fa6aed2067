"""Stage two: from bytes and text to a `Table` of rows and columns.

table        the one shape that every input is brought into, and what a format declares about it
detection    the list of formats, and which of them a file is in
logs/        the text that servers and programs write, a line for each request
tables/      CSV and its kin, workbooks, Parquet and pandas
json_lines, documents
             JSON, with a record on each line or as a whole
dialects     the tables and JSON of known tools, told by their columns
selection    keeps the rows that are requests, and those that the caller asked for
lines        what the formats with one record per line share
"""
