"""The one error that means "the input is wrong", as opposed to "the program is wrong"."""


class InputError(ValueError):
    """A file or setting cannot be used. The message names it, the cause and the cure."""
