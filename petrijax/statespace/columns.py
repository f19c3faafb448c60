"""Long arrays built piece by piece."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike


class Columns:
    """Arrays that grow in place, where joining their pieces would double the memory."""

    def __init__(self, *dtypes: DTypeLike) -> None:
        self.columns = [(bytearray(), dtype) for dtype in dtypes]

    def append(self, *pieces: ArrayLike) -> None:
        for (buffer, dtype), piece in zip(self.columns, pieces, strict=True):
            buffer.extend(np.ascontiguousarray(piece, dtype).data)

    def arrays(self) -> list[np.ndarray]:
        return [np.frombuffer(buffer, dtype) for buffer, dtype in self.columns]
