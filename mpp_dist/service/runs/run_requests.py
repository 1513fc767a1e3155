"""The file in a run directory that tells the service, also after a restart, to keep the run going."""

import json
from pathlib import Path
from typing import NamedTuple

from mpp_dist.system.atomic import replace_file, sync_folder
from mpp_dist.system.ownership import remove_control_file

ORDER_FILE = "service.json"


class Order(NamedTuple):
    after: float
    """The time of the journal's last `begin` record when the order was placed. A later one has obeyed it."""
    budget: int | None = None
    retry_failed: bool = False


def place_order(directory: Path, order: Order) -> None:
    replace_file(directory / ORDER_FILE, json.dumps(order._asdict()).encode())


def read_order(directory: Path) -> Order | None:
    try:
        return Order(**json.loads((directory / ORDER_FILE).read_bytes()))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, TypeError):
        # Its presence is what counts. The journal says whether anything is left to do.
        return Order(after=0.0)


def withdraw_order(directory: Path) -> bool:
    """Returns whether there was one."""
    if not (directory / ORDER_FILE).exists():
        return False
    remove_control_file(directory / ORDER_FILE)
    sync_folder(directory)
    return True
