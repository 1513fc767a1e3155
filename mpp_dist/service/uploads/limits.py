"""The limits on an upload's size. The client asks for them first, so that it packs nothing in vain."""

from dataclasses import dataclass
from http import HTTPStatus

from mpp_dist.service.refusal import Refusal

MEGABYTE = 1_000_000
_UNPACKED_RATIO = 5
_FILES = 10_000


@dataclass(frozen=True)
class Limits:
    upload_bytes: int
    unpacked_bytes: int
    files: int
    """Folders count as files."""

    @classmethod
    def for_uploads_of(cls, size: int) -> "Limits":
        return cls(size, _UNPACKED_RATIO * size, _FILES)

    def too_large(self, *, unpacked: bool = False) -> Refusal:
        verb, limit = ("unpacks to", self.unpacked_bytes) if unpacked else ("has", self.upload_bytes)
        return Refusal(
            HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
            f"the archive {verb} more than the limit of {limit / MEGABYTE:,g} MB; "
            "leave out old results, or raise the service's --max-upload",
        )

    def too_many(self) -> Refusal:
        return Refusal(
            HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
            f"the archive lists more than the limit of {self.files:,} files; leave out old results",
        )
