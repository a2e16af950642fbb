"""The errors that the command line turns into a short message."""


class InputError(ValueError):
    """Bad data or config. The message names the cause and the cure; the exit status is 2."""


class DivergedError(ArithmeticError):
    """A fit's loss stopped being finite."""
