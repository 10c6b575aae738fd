"""Every exception that the package raises on purpose."""


class NRBError(Exception):
    """Base class of the package's errors. An infeasible or unbounded model is a status, not an error.

    Example:
        >>> try:
        ...     read_instance("missing.mps")
        ... except NRBError as error:
        ...     print(type(error).__name__)
        InstanceFileError
    """


class ModelError(NRBError, ValueError):
    """The model is ill-formed: a missing or second objective, NaN data, or a variable owned twice, for example."""


class UnsupportedModelError(ModelError):
    """The model is well-formed, but the chosen method cannot take it."""


class FollowerNotConvexError(UnsupportedModelError):
    """A follower is not convex, or its convexity cannot be proven."""


class OptionError(NRBError, ValueError):
    """An argument is unknown, or has a value that cannot be used. Or a solver or matplotlib is missing."""


class InstanceFileError(NRBError, ValueError):
    """A file is missing or malformed, or cannot be written."""


class VertexLimitError(NRBError):
    """A vertex enumeration outgrew `vertex_limit`."""


class NumericalError(NRBError):
    """A computation failed in floating point, and so did its retries. `solve` reports this as a status instead."""
