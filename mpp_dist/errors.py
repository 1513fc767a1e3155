"""The errors that reach users. Each message names the cause and the next step."""


class MppError(Exception):
    """The base class of every error that mpp-dist raises on purpose."""


class StudyError(MppError, ValueError):
    """The study, problem or an argument is wrong. The command line exits with 2."""


class RunError(MppError, RuntimeError):
    """A run could not start, go on or be read. The command line exits with 1."""
