"""Stage one: from paths or file objects to bytes and text. Text is never sought in, so pipes read.

files      opens what the caller named: a file, several, or a pattern
stream     bytes whose beginning is known in advance, and the `Source` that holds them
archives   undoes compression, and opens the members of zip and tar archives
text       finds the encoding, and cuts the text into blocks of whole lines
"""
