"""How a variable's value is written for a program, in its arguments and in its input files."""

import numpy as np

_LONGEST_NUMBER = 30  # characters; some programs cut a longer one short


def spelt(value: object, *, is_argument: bool = True) -> str:
    """Text as it is, and a number at full precision, with an exponent only if it would be long.

    A negative argument never has one, since parsers such as argparse take -2.4e-05 for an option.

    >>> spelt(-2.4e-05), spelt(2.4e-05), spelt(2.4e-50), spelt(8), spelt(True), spelt("4.7n")
    ('-0.000024', '0.000024', '2.4e-50', '8', 'true', '4.7n')
    """
    if isinstance(value, float):
        plain = np.format_float_positional(value, trim="0")
        return plain if (is_argument and value < 0) or len(plain) <= _LONGEST_NUMBER else str(value)
    if value is None:
        return "null"
    return str(value).lower() if isinstance(value, bool) else str(value)
