"""Stage two: from bytes and text to a `Table` of rows and columns.

table        the one shape that every input is brought into
detection    which format a file is in
lines        what the formats with one record a line share
json_lines, access_log, workbooks, frames
             one format each
delimited    CSV and its kin, for any text that is in none of those
layout       guesses a table's separator, header and first row
"""
