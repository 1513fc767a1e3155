from http import HTTPStatus

from mpp_dist.errors import MppError


class Refusal(MppError):
    """An error that the service answers with the given HTTP status."""

    def __init__(self, status: HTTPStatus, message: str) -> None:
        super().__init__(message)
        self.status = status
