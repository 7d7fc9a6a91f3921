"""Software in the loop: the generated C, compiled for this machine, as a block of the simulator."""

import ctypes
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from unbraid.model.errors import MissingToolError
from unbraid.model.lti.matrices import Array
from unbraid.sim.engine.runner import BusBlock
from unbraid.sim.rigs.building import shared_library


class Host:
    """`files` hold the controller and its adaptor, which wants the places on the bus ahead of the state."""

    def __init__(self, files: Mapping[str, str | bytes]) -> None:
        binary, target = shared_library(files, "controller")
        with tempfile.TemporaryDirectory(prefix="unbraid-", ignore_cleanup_errors=True) as folder:
            path = Path(folder, "controller" + target.library_suffix)
            path.write_bytes(binary)
            try:
                self.library = ctypes.CDLL(str(path))
            except OSError as error:
                raise MissingToolError(
                    f"The compiler builds for {target.system} on {target.architecture}, and this Python "
                    f"cannot load the result ({error}). Set CC to a compiler for this machine."
                ) from None

    def __call__(self, inputs: list[int], outputs: list[int], levels: Array | None) -> BusBlock:
        # Filled with NaN, so that anything that the start misses will show.
        memory = np.full((1, self.library.unbraid__size() // 8 + 1), -1, np.int64)
        memory[0, : len(inputs + outputs)] = inputs + outputs
        rest = None if levels is None else (ctypes.c_double * len(levels))(*levels)
        self.library.unbraid__start(ctypes.c_void_p(memory.ctypes.data), rest)
        address = ctypes.cast(self.library.unbraid__step, ctypes.c_void_p).value or 0
        return BusBlock(address=address, keep=self.library, memory=memory)
