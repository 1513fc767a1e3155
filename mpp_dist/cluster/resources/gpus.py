"""Finds the GPUs that a worker was given, and names a slot's share of them for CUDA and for ROCm."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

_CUDA, _ROCR, _HIP = "CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES"


class VisibleGpus:
    """The GPUs that the environment names. If it names none, they are those under `root`, if that is given.

    In a batch job there is no `root`, because the node's other devices belong to other jobs.
    """

    def __init__(self, environment: Mapping[str, str], root: Path | None = Path("/")) -> None:
        self._lists = {name: _ids(environment[name]) for name in (_CUDA, _HIP, _ROCR) if name in environment}
        installed = range(_count_devices(root) if root and not self._lists else 0)
        self.ids: list[str] = next(iter(self._lists.values()), [str(index) for index in installed])
        self._has_rocm = _HIP in self._lists or Path(root or "/", "dev/kfd").exists()

    def variables(self, positions: Sequence[int]) -> dict[str, str]:
        """Return the variables that show a program only the GPUs at these positions of `ids`."""

        def share(name: str) -> str:
            ids = self._lists.get(name, self.ids)
            return ",".join((ids if len(ids) == len(self.ids) else self.ids)[at] for at in positions)

        if _HIP in self._lists or len(self._lists.get(_ROCR, self.ids)) != len(self.ids):
            # These count within the GPUs that ROCR_VISIBLE_DEVICES leaves, so that must stay as it is.
            return {_CUDA: share(_CUDA), _HIP: share(_HIP)}
        # Without a variable of its own, HIP would apply CUDA's on top of ROCR's, and find no GPU.
        renumbered = {_HIP: ",".join(map(str, range(len(positions))))} if self._has_rocm else {}
        return {_CUDA: share(_CUDA), _ROCR: share(_ROCR)} | renumbered


def _ids(text: str) -> list[str]:
    """Return the distinct ids. As for CUDA, the list ends at one that is no device, such as -1."""
    ids = []
    for word in map(str.strip, text.split(",")):
        if not re.fullmatch(r"\d+|(GPU|MIG)-\S+", word):
            break
        ids.append(word)
    return list(dict.fromkeys(ids))


def _count_devices(root: Path) -> int:
    if count := sum(path.name[len("nvidia") :].isdecimal() for path in root.glob("dev/nvidia*")):
        return count
    # AMD's driver lists processors too, and they have no SIMD units.
    for path in root.glob("sys/class/kfd/kfd/topology/nodes/*/properties"):
        with contextlib.suppress(OSError):
            count += bool(re.search(r"^simd_count [1-9]", path.read_text(), re.MULTILINE))
    return count
