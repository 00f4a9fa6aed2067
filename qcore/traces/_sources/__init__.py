"""Stage one: from a path or a file object to bytes and text. Nothing seeks, so pipes read too.

files      opens what the caller named, as a `Source`
stream     bytes whose beginning is known in advance
archives   undoes compression
text       finds the encoding, and cuts the text into blocks of whole lines
"""
