"""Groups laid side by side in lanes.

Groups are sorted by size and cut into blocks of WIDTH, so that little padding is needed. A block's
rows lie in *slots* of WIDTH rows each, and its slots in *strips*. In the first strip each lane
holds its own group's rows. A group much longer than its neighbours continues in strips of its own,
across all lanes. Padding repeats real rows, which keeps its arithmetic finite, and is masked out.
"""

import numpy as np

from pmhmc.numerics.lanes import lane_zeros, lanes_to_hold
from pmhmc.numerics.vector import WIDTH

# A group's own strip holds at most this many slots, which then stay in the fastest cache.
_LONGEST_STRIP = 128
# What such a strip costs beyond its slots, and the least saving that is worth it: both in slots.
_STRIP_OVERHEAD, _LEAST_SAVING = 8, 16


def _as_lanes(array: np.ndarray) -> np.ndarray:
    """Move the second axis, of length WIDTH, to the end."""
    lanes = lane_zeros(len(array), *array.shape[2:])
    lanes[...] = array.transpose(0, *range(2, array.ndim), 1)
    return lanes


def _shared_depths(sizes: np.ndarray) -> np.ndarray:
    """Choose the length of each block's first strip, given its groups' sizes in falling order."""
    depths = sizes[:, 0].copy()
    for block in np.flatnonzero(sizes[:, 0] - sizes[:, -1] > _LEAST_SAVING):
        choices = np.append(sizes[block], 0)
        excess = np.maximum(sizes[block] - choices[:, None], 0)
        costs = choices + np.sum(excess / WIDTH + _STRIP_OVERHEAD * (excess > 0), axis=1)
        if costs.min() < depths[block] - _LEAST_SAVING:
            depths[block] = choices[costs.argmin()]
    return depths


class Layout:
    """`starts` delimits the strips' slots, `block_strips` the blocks' strips.

    `owners` marks, for a strip across all lanes, the lane of its group.
    """

    def __init__(self, group_codes: np.ndarray, n_groups: int = 0) -> None:
        sizes = np.bincount(group_codes, minlength=n_groups)
        self.n_groups, self.n_blocks, self.n_rows = (
            len(sizes),
            lanes_to_hold(len(sizes)),
            len(group_codes),
        )
        by_size = np.argsort(-sizes, kind="stable")
        places = np.arange(self.n_blocks * WIDTH).reshape(-1, WIDTH)
        self._groups = by_size[np.minimum(places, self.n_groups - 1)]
        self._places = np.argsort(by_size)
        self.real = _as_lanes(places < self.n_groups)

        real_sizes = sizes[self._groups] * (places < self.n_groups)
        blocks, lanes, skipped, lengths = self._strips(real_sizes)
        self.starts = np.concatenate([[0], np.cumsum(lengths)])
        self.block_strips = np.searchsorted(blocks, np.arange(self.n_blocks + 1))
        self.block_starts = self.starts[self.block_strips]
        self.depth = int(np.diff(self.block_starts).max())
        self.owners = _as_lanes(lanes[:, None] == np.arange(WIDTH))
        self.longest_own_strip = int(lengths[lanes >= 0].max(initial=0))

        strips = np.repeat(np.arange(len(blocks)), lengths)
        steps, is_own = (
            (np.arange(len(strips)) - self.starts[strips])[:, None],
            lanes[strips, None] >= 0,
        )
        cells = blocks[strips, None], np.where(is_own, lanes[strips, None], np.arange(WIDTH))
        levels = np.where(is_own, skipped[strips, None] + WIDTH * steps + np.arange(WIDTH), steps)
        groups = self._groups[cells]
        positions = (np.cumsum(sizes) - sizes)[groups] + np.minimum(levels, sizes[groups] - 1)
        self.rows = np.argsort(group_codes, kind="stable")[np.maximum(positions, 0)]
        self.present = _as_lanes(levels < real_sizes[cells])

    def _strips(self, sizes: np.ndarray) -> np.ndarray:
        """Return each strip's block, its group's lane or -1, the rows before it, and its length."""
        depths, own = _shared_depths(sizes), []
        for block, lane in np.argwhere(sizes > depths[:, None]):
            for done in range(depths[block], sizes[block, lane], WIDTH * _LONGEST_STRIP):
                length = min(lanes_to_hold(sizes[block, lane] - done), _LONGEST_STRIP)
                own.append((block, lane, done, length))
        shared = np.column_stack(np.broadcast_arrays(np.arange(self.n_blocks), -1, 0, depths))
        strips = np.vstack([shared, np.array(own, np.int64).reshape(-1, 4)])
        return strips[np.argsort(strips[:, 0], kind="stable")].T

    def pack_rows(self, by_row: np.ndarray) -> np.ndarray:
        return _as_lanes(by_row[self.rows])

    def row_places(self) -> np.ndarray:
        """Return where each row lies in a flattened array of (slot, lane)."""
        places, filled = np.empty(self.n_rows, np.int64), np.flatnonzero(self.present)
        places[self.rows.ravel()[filled]] = filled
        return places

    def pack_groups(self, by_group: np.ndarray) -> np.ndarray:
        return _as_lanes(by_group[self._groups])

    def unpack_groups(self, lanes: np.ndarray) -> np.ndarray:
        return lanes[self._places // WIDTH, ..., self._places % WIDTH]
