"""Finds cells in a block of text, and reads times and numbers there without making strings.

A span is the pair of a cell's first position and the one after its last. Whatever is unusual is
left to Python, which reads more forms and can say what is wrong.
"""

from libc.math cimport NAN
from libc.stdint cimport INT64_MAX, int64_t, uint64_t
from libc.string cimport memchr, memcmp

ctypedef const unsigned char* Text

cdef extern from "Python.h":
    double PyOS_string_to_double(const char* text, char** end, void* overflow) except? -1

cdef extern from "moments.h" nogil:
    ctypedef struct Calendar:
        pass
    void forget_date(Calendar* calendar)
    bint is_digit(unsigned char c)
    bint starts_date(Text at, Text end)
    int read_moment(Text at, Text end, Calendar* calendar, int64_t* nanoseconds)


cdef inline Text find(Text at, Text end, unsigned char c) noexcept nogil:
    """The first `c` from `at` on, or else `end`."""
    cdef Text found = <Text>memchr(at, c, end - at) if at < end else NULL
    return found if found else end


def count_lines(bytes data):
    cdef Text at = data
    cdef Text end = at + len(data)
    cdef Py_ssize_t lines = 0
    with nogil:
        while at < end:
            at = find(at, end, c"\n") + 1
            lines += 1
    return lines


def cut_cells(bytes data, unsigned char separator, const int64_t[::1] places,
              int64_t[:, :, ::1] spans):
    """Cut each line into len(places) cells, and put cell k in spans[places[k]] unless that is -1.

    Return False unless every line is one full row, with something in the cell of spans[0].
    """
    cdef Text base = data
    cdef Text end = base + len(data)
    cdef Text at = base
    cdef Text line_end, first, last
    cdef Py_ssize_t row, k, width = places.shape[0]
    for row in range(spans.shape[1]):
        line_end = find(at, end, c"\n")
        for k in range(width):
            while at < line_end and at[0] == c" ":
                at += 1
            if at < line_end and at[0] == c'"':
                first = at + 1
                last = find(first, line_end, c'"')
                while last + 1 < line_end and last[1] == c'"' and places[k] < 0:
                    last = find(last + 2, line_end, c'"')
                at = last + 1
                if at > line_end or (at < line_end and at[0] != separator):
                    return False
            else:
                first = at
                last = at = find(at, line_end, separator)
            if (at == line_end) != (k == width - 1):
                return False
            if places[k] >= 0:
                if places[k] == 0 and (first == last or first[0] <= c" "):
                    return False
                spans[places[k], row, 0], spans[places[k], row, 1] = first - base, last - base
            at += 1
    return True


cdef inline Text closing_quote(Text at, Text end) noexcept nogil:
    """The first quotation mark that is not escaped and ends a word, or else `end`."""
    cdef Text back
    while True:
        at = find(at, end, c'"')
        if at + 1 >= end:
            return at
        back = at
        while (back - 1)[0] == c"\\":  # stops at the opening mark, at the latest
            back -= 1
        if (at - back) % 2 == 0 and at[1] <= c" ":
            return at
        at += 1


cdef inline Text next_word(Text at, Text end, Text* first, Text* last) noexcept nogil:
    """Find a word: "in quotes", [in brackets] or bare. Return where the search can go on.

    Text in braces, which HAProxy adds only if it captures headers, is no word. A bare word runs on
    after a comma, as in nginx's "0.010, 0.020", and through the quotes of key="a b".
    """
    while at < end and (at[0] <= c" " or at[0] == c"{"):
        at = find(at, end, c"}") + 1 if at[0] == c"{" else at + 1
    if at >= end:
        first[0] = last[0] = end
        return end
    if at[0] == c'"' or at[0] == c"[":
        first[0] = at + 1
        last[0] = closing_quote(at + 1, end) if at[0] == c'"' else find(at, end, c"]")
        return last[0] + 1
    first[0] = at
    at += 1
    while at < end and (at[0] > c" " or (at - 1)[0] == c","):
        if at[0] == c'"' and (at - 1)[0] == c"=":
            at = closing_quote(at + 1, end)
        at += 1
    last[0] = min(at, end)
    return at


cdef inline Text find_time(Text line, Text end, bint bracketed, Text* last) noexcept nogil:
    """The first word that starts like a date, or else NULL."""
    cdef Text at = find(line, end, c"[") + 1 if bracketed else line
    while at < end:
        if starts_date(at, end):
            last[0] = find(at, end, c"]" if bracketed else c" ")
            if last[0] + 1 < end and (not bracketed or last[0][1] <= c" "):
                return at
        at = find(at, end, c"[" if bracketed else c" ") + 1
    return NULL


def cut_words(bytes data, bint bracketed, const int64_t[::1] places, int64_t[:, :, ::1] spans):
    """Find each line's time, and put word k in spans[places[k + 1]] unless that is -1.

    The time is word 0, and all that stands before it is word -1. An absent word has an empty span.
    """
    cdef Text base = data
    cdef Text end = base + len(data)
    cdef Text line = base
    cdef Text line_end, at, time, time_end = NULL, first = NULL, last = NULL
    cdef Py_ssize_t row, k
    with nogil:
        for row in range(spans.shape[1]):
            line_end = find(line, end, c"\n")
            time = find_time(line, line_end, bracketed, &time_end)
            at = time_end + 1 if time else line_end
            for k in range(places.shape[0]):
                if not time:
                    first = last = line
                elif k == 0:
                    first, last = line, time - bracketed
                elif k == 1:
                    first, last = time, time_end
                else:
                    at = next_word(at, line_end, &first, &last)
                if places[k] >= 0:
                    spans[places[k], row, 0], spans[places[k], row, 1] = first - base, last - base
            line = line_end + 1


def narrow(bytes data, int64_t[:, ::1] spans, unsigned char separator, Py_ssize_t index):
    """Narrow each span to one of its pieces. Separators in a row count as one."""
    cdef Text base = data
    cdef Text first, last, end
    cdef Py_ssize_t row, _
    for row in range(spans.shape[0]):
        first = last = base + spans[row, 0]
        end = base + spans[row, 1]
        for _ in range(index + 1):
            first = last
            while first < end and first[0] == separator:
                first += 1
            last = find(first, end, separator)
        spans[row, 0], spans[row, 1] = first - base, last - base


def read_times(bytes data, const int64_t[:, ::1] spans, int64_t[::1] out):
    """Read nanoseconds since 1970. Return 1 if no time has a zone, 2 if all do, and otherwise 0."""
    cdef Text base = data
    cdef Text first, before = base
    cdef Calendar calendar
    cdef Py_ssize_t row, size, size_before = -1
    cdef int form, forms = 0
    forget_date(&calendar)
    for row in range(spans.shape[0]):
        first, size = base + spans[row, 0], spans[row, 1] - spans[row, 0]
        if size == size_before and memcmp(first, before, size) == 0:
            out[row] = out[row - 1]
            continue
        form = read_moment(first, first + size, &calendar, &out[row])
        if form == 0 or (forms | form) == 3:
            return 0
        forms, before, size_before = form, first, size
    return forms


def read_numbers(bytes data, const int64_t[:, ::1] spans, double[::1] reals, int64_t[::1] wholes):
    """Read plain decimals, with NaN for other cells. Return 2 if all are whole and in `wholes`
    too, 1 if all are numbers, and otherwise 0.
    """
    cdef Text base = data
    cdef Text at, end, first, point
    cdef Py_ssize_t row, digits, _
    cdef uint64_t whole
    cdef double scale
    cdef bint negative
    cdef char* stop
    cdef int result = 2
    for row in range(spans.shape[0]):
        at, end = base + spans[row, 0], base + spans[row, 1]
        negative = at < end and at[0] == c"-"
        first = at = at + (negative or (at < end and at[0] == c"+"))
        whole, point = 0, NULL
        while at < end and (is_digit(at[0]) or (at[0] == c"." and not point)):
            if at[0] == c".":
                point = at
            else:
                whole = 10 * whole + (at[0] - c"0")
            at += 1
        digits = at - first - (point != NULL)
        if at < end or digits == 0 or (not point and (digits > 19 or whole > <uint64_t>INT64_MAX)):
            reals[row], result = NAN, 0
            continue
        if not point:
            reals[row] = whole
            wholes[row] = -<int64_t>whole if negative else <int64_t>whole
        elif digits <= 19 and whole < (<uint64_t>1 << 53):
            # Both are exact, so their quotient is rounded correctly (Clinger's fast path).
            scale = 1
            for _ in range(end - point - 1):
                scale *= 10
            reals[row] = whole / scale
        else:
            reals[row] = PyOS_string_to_double(<const char*>first, &stop, NULL)
        if point:
            result = min(result, 1)
        if negative:
            reals[row] = -reals[row]
    return result


def read_texts(bytes data, const int64_t[:, ::1] spans):
    cdef const char* base = data
    cdef Py_ssize_t row
    return [
        base[spans[row, 0]:spans[row, 1]].decode("utf-8", "replace")
        for row in range(spans.shape[0])
    ]
