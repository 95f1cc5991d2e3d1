"""What rollcast raises and warns."""


class InputError(ValueError):
    """Input that cannot be used. The message names the file, place, cause and remedy."""


class RollcastWarning(UserWarning):
    """A result was produced, but the user should know something about it."""
