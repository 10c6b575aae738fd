"""Every exception that the package raises on purpose."""


class NRBError(Exception):
    """Base class of the package's errors."""


class ModelError(NRBError, ValueError):
    """The model is ill-formed."""


class UnsupportedModelError(ModelError):
    """The model is well-formed, but the chosen method cannot take it."""


class FollowerNotConvexError(UnsupportedModelError):
    """A follower is not convex, or its convexity cannot be proven."""


class OptionError(NRBError, ValueError):
    """An argument is unknown, or has a value that cannot be used."""


class InstanceFileError(NRBError, ValueError):
    """A file is missing or malformed, or cannot be written."""


class VertexLimitError(NRBError):
    """A vertex enumeration outgrew its limit."""


class NumericalError(NRBError):
    """A computation failed in floating point, and so did its retries."""
