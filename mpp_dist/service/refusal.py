"""An error that knows its HTTP status."""

from http import HTTPStatus

from mpp_dist.errors import MppError


class Refusal(MppError):
    def __init__(self, status: HTTPStatus, message: str) -> None:
        super().__init__(message)
        self.status = status
