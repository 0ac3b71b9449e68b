"""The exception that a solve raises when it cannot keep its promise."""


class ConvergenceError(RuntimeError):
    """A solve missed its tolerance. The message gives the error reached and what to try."""
