"""Types of arguments that several commands take."""

from argparse import ArgumentTypeError
from decimal import Decimal, InvalidOperation


def fraction(text: str) -> float:
    try:
        if 0 < (number := float(text)) < 1:
            return number
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a number above 0 and below 1")


def quantile(text: str) -> float:
    try:
        if 0 <= (number := float(text)) <= 1:
            return number
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a number from 0 to 1; p99 is 0.99")


def count(text: str) -> int:
    """Takes 1e9 too."""
    try:
        if 1 <= (number := Decimal(text)) <= 10**18 and number == int(number):
            return int(number)
    except InvalidOperation:
        pass
    raise ArgumentTypeError(f"{text!r} is not a whole number from 1 to 1e18")


def label(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} is not of the form name=value")
    return name, value
