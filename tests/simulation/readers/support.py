import tempfile
from pathlib import Path

from mpp_dist.simulation.job import SimulationError
from mpp_dist.simulation.readers.collect import read_output
from mpp_dist.simulation.readers.reader import Reader


def read(content, **reader):
    """The number, or else the failure's reason."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "out").write_bytes(content if isinstance(content, bytes) else content.encode())
        try:
            return read_output("f", Reader(file="out", **reader), Path(folder)).value
        except SimulationError as error:
            return str(error).replace(" for output 'f'", "")
