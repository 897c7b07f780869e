"""Groups laid side by side in lanes.

Groups are sorted by size and cut into blocks of WIDTH, so that little padding is needed. Padding
repeats real rows, which keeps its arithmetic finite, and is masked out of every sum.
"""

import numpy as np

from pmhmc.numerics.lanes import lane_zeros, lanes_to_hold
from pmhmc.numerics.vector import WIDTH


def _as_lanes(array: np.ndarray) -> np.ndarray:
    """Move the second axis, of length WIDTH, to the end."""
    moved = np.moveaxis(array, 1, -1)
    lanes = lane_zeros(*moved.shape[:-1])
    lanes[...] = moved
    return lanes


class Layout:
    def __init__(self, group_codes: np.ndarray) -> None:
        sizes = np.bincount(group_codes)
        self.n_groups, self.n_blocks = len(sizes), lanes_to_hold(len(sizes))
        by_size = np.argsort(-sizes, kind="stable")
        slots = np.arange(self.n_blocks * WIDTH).reshape(-1, WIDTH)
        self._groups = by_size[np.minimum(slots, self.n_groups - 1)]
        self._slots = np.argsort(by_size)
        self.real = _as_lanes(slots < self.n_groups)

        depths = sizes[self._groups[:, 0]]
        self.depth = int(depths[0])
        self.starts = np.concatenate([[0], np.cumsum(depths)]).astype(np.int64)
        blocks = np.repeat(np.arange(self.n_blocks), depths)
        levels = (np.arange(len(blocks)) - self.starts[blocks])[:, None]
        groups = self._groups[blocks]
        places = (np.cumsum(sizes) - sizes)[groups] + np.minimum(levels, sizes[groups] - 1)
        self._rows = np.argsort(group_codes, kind="stable")[places]
        self.present = _as_lanes((levels < sizes[groups]) * self.real[blocks])

    def pack_rows(self, by_row: np.ndarray) -> np.ndarray:
        return _as_lanes(by_row[self._rows])

    def pack_groups(self, by_group: np.ndarray) -> np.ndarray:
        return _as_lanes(by_group[self._groups])

    def unpack_groups(self, lanes: np.ndarray) -> np.ndarray:
        return lanes[self._slots // WIDTH, ..., self._slots % WIDTH]
