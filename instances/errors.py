"""The one exception that blames the input rather than the solver."""


class InputError(ValueError):
    """Bad input or usage. The message names the cause and the remedy."""
