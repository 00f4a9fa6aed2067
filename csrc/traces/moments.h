/* The two forms of time that logs mostly have: 2025-01-06T09:00:00.25+01:00 (ISO 8601) and
 * 06/Jan/2025:09:00:00 +0100 (the Common Log Format). */
#ifndef QCORE_MOMENTS_H
#define QCORE_MOMENTS_H

#include <stdint.h>
#include <string.h>

enum { ISO_DATE = 10, LOG_DATE = 11 }; /* their lengths */
enum { NO_MOMENT, LOCAL_MOMENT, ZONED_MOMENT };
/* As in qcore/traces/_cells/dates.py. */
enum { FIRST_YEAR = 1700, LAST_YEAR = 2259, FURTHEST_EAST = 18 * 60 };

/* The last date that was read, since the next line nearly always has the same. */
typedef struct {
    unsigned char text[LOG_DATE];
    int length;
    int64_t days;
} Calendar;

static inline void forget_date(Calendar *calendar) { memset(calendar, 0, sizeof *calendar); }

static inline int is_digit(unsigned char c) { return (unsigned)(c - '0') < 10; }

/* Two digits as a number, or one that is negative and too large to be made up for. */
static inline int two_digits(const unsigned char *at) {
    return is_digit(at[0]) && is_digit(at[1]) ? 10 * (at[0] - '0') + (at[1] - '0') : -100000;
}

static inline int starts_date(const unsigned char *at, const unsigned char *end) {
    if (end - at <= LOG_DATE || !is_digit(at[0])) return 0;
    return (at[2] == '/' && at[6] == '/') || (at[1] == '/' && at[5] == '/') ||
           (at[4] == '-' && at[7] == '-');
}

/* Days since 1970. Years are counted from March, which puts a leap day at their end. */
static inline int64_t days_since_1970(int year, int month, int day) {
    int y = year - (month <= 2), m = (month + 9) % 12;
    return 365 * y + y / 4 - y / 100 + y / 400 + (153 * m + 2) / 5 + day - 719469;
}

static int read_date(const unsigned char *at, const unsigned char *end, Calendar *calendar) {
    int year, month, day, length;
    if (end - at >= ISO_DATE && at[4] == '-' && at[7] == '-') {
        year = 100 * two_digits(at) + two_digits(at + 2);
        month = two_digits(at + 5), day = two_digits(at + 8), length = ISO_DATE;
    } else if (end - at >= LOG_DATE && at[2] == '/' && at[6] == '/') {
        const char *names = "JanFebMarAprMayJunJulAugSepOctNovDec";
        for (month = 12; month > 0 && memcmp(at + 3, names + 3 * (month - 1), 3); month--) {}
        year = 100 * two_digits(at + 7) + two_digits(at + 9);
        day = two_digits(at), length = LOG_DATE;
    } else {
        return 0;
    }
    if (year < FIRST_YEAR || year > LAST_YEAR || month < 1 || month > 12 || day < 1) return 0;
    calendar->days = days_since_1970(year, month, day);
    calendar->length = length;
    memcpy(calendar->text, at, length);
    return calendar->days < days_since_1970(year + month / 12, month % 12 + 1, 1);
}

/* "Z", "+01", "+0100" or "+01:00", perhaps after a space. */
static inline int read_zone(const unsigned char *at, const unsigned char *end, int *minutes_east) {
    at += at[0] == ' ';
    int64_t size = end - at;
    if (size == 1 && at[0] == 'Z') return 1;
    if (!(size == 3 || size == 5 || (size == 6 && at[3] == ':'))) return 0;
    int minutes = 60 * two_digits(at + 1) + (size == 3 ? 0 : two_digits(end - 2));
    *minutes_east = at[0] == '-' ? -minutes : minutes;
    return (at[0] == '+' || at[0] == '-') && minutes >= 0 && minutes <= FURTHEST_EAST;
}

/* Reads all of the text from `at` to `end`, and says what it was. */
static inline int read_moment(const unsigned char *at, const unsigned char *end, Calendar *calendar,
                              int64_t *nanoseconds) {
    int known = calendar->length && end - at >= calendar->length &&
                !memcmp(at, calendar->text, ISO_DATE) &&
                at[calendar->length - 1] == calendar->text[calendar->length - 1];
    if (!known && !read_date(at, end, calendar)) return NO_MOMENT;
    at += calendar->length;
    int hour = 0, minute = 0, second = 0, east = 0, fraction = 0;
    if (at < end) {
        if (end - at < 6 || !(at[0] == 'T' || at[0] == ' ' || at[0] == ':') || at[3] != ':')
            return NO_MOMENT;
        hour = two_digits(at + 1), minute = two_digits(at + 4), at += 6;
        if (end - at >= 3 && at[0] == ':') {
            second = two_digits(at + 1), at += 3;
            if (end - at >= 2 && (at[0] == '.' || at[0] == ',') && is_digit(at[1])) {
                int places = 0;
                for (at++; places < 9 && at < end && is_digit(at[0]); at++, places++)
                    fraction = 10 * fraction + (at[0] - '0');
                for (; places < 9; places++) fraction *= 10;
            }
        }
        if ((unsigned)hour > 23 || (unsigned)minute > 59 || (unsigned)second > 59) return NO_MOMENT;
        if (at < end && !read_zone(at, end, &east)) return NO_MOMENT;
    }
    int64_t minutes = (calendar->days * 24 + hour) * 60 + minute - east;
    *nanoseconds = (minutes * 60 + second) * 1000000000 + fraction;
    return at < end ? ZONED_MOMENT : LOCAL_MOMENT;
}

#endif
