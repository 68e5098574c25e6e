"""What a text can turn out to be, and how its numbers may be written."""

# The form of one value. These are plain integers, since the scanner writes them.
MISSING = 0
TEXT = 1
INTEGER = 2  # it fits a signed 64-bit integer
LONG_INTEGER = 3  # up to 38 digits
FLOAT = 4
AMBIGUOUS = 5  # such as 1,200, which is one number with each decimal mark
DATE = 6
LOCAL_TIME = 7  # a date and a time with no zone
ZONED_TIME = 8
TIME_OF_DAY = 9

NUMBERS = (INTEGER, LONG_INTEGER, FLOAT)
TIMES = (DATE, LOCAL_TIME, ZONED_TIME, TIME_OF_DAY)

# What is known of a column's decimal mark. The other mark can only group digits.
POINT = 0
COMMA = 1
LIKELY_POINT = 2  # nothing shows it, but only 1,200 is in doubt, and not 1.200
UNKNOWN_MARK = 3  # each value must show it by itself

MARKS = {"point": POINT, "comma": COMMA}
