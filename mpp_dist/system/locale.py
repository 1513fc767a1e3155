"""Support for ASCII locales, common in batch jobs, in which Python can't encode a name such as Träger."""

import os
import sys

from mpp_dist.errors import StudyError


def is_ascii() -> bool:
    return sys.getfilesystemencoding() == "ascii"


def python_environment() -> dict[str, str]:
    """Return the environment for a Python process of ours: this one's, in UTF-8 mode if it is ASCII."""
    return os.environ | ({"PYTHONUTF8": "1"} if is_ascii() else {})


def locale_error(error: UnicodeEncodeError) -> StudyError:
    return StudyError(
        f"{error.object!a:.200} can't be written in this locale's encoding, {error.encoding}; "
        "set PYTHONUTF8=1 or a UTF-8 locale before starting Python"
    )
