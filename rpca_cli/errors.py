"""Exceptions for errors that the user can fix. Each message is one line with the file, the cause and the fix."""


class RpcaError(ValueError):
    """Base class of the errors that rpca raises deliberately."""


class InputError(RpcaError):
    """Invalid input, insufficient memory or a failed write (exit status 1)."""


class UsageError(RpcaError):
    """An invalid parameter or an incompatible combination of parameters (exit status 2)."""
