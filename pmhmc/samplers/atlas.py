"""An atlas: a law of theta that resembles the posterior, and the charts that it is built on.

Each region has a chart, and a mixture of Student-t laws in that chart's z. A draw that lands off
the region that it was made for is void, so only one region has density at any theta. Patches are
Student-t laws in theta itself. They hold everywhere, and cover what the charts neglect.
"""

import math
from dataclasses import dataclass

import numpy as np

from pmhmc.numerics.lanes import lane_zeros, lanes_to_hold
from pmhmc.numerics.random import normal_filler, uniform
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Floats2, Floats3, Integers, Lanes1, Struct
from pmhmc.samplers import charts as maps
from pmhmc.samplers.charts import Chart, Charts, compiled_charts, scaled_inverse

# Territories are drawn with heavy tails, so that a narrow mode keeps its surroundings.
TERRITORY_FREEDOM = 10.0
_EVERYWHERE, VOID = -1, -1


@dataclass(frozen=True)
class Student:
    """A law around z = 0, with a radius for each coordinate."""

    weight: float
    freedom: int
    radii: np.ndarray


@dataclass(frozen=True)
class Patch:
    weight: float
    freedom: int
    centre: np.ndarray
    root: np.ndarray


@dataclass(frozen=True)
class Territory:
    """Theta belongs to the region whose mode explains it best."""

    mode: np.ndarray
    root: np.ndarray  # of the covariance there
    log_height: float


@dataclass(frozen=True)
class Region:
    territory: Territory
    chart: Chart
    components: tuple[Student, ...] = ()


@dataclass(frozen=True)
class Atlas:
    """The weights of all components and patches add up to 1."""

    regions: tuple[Region, ...]
    patches: tuple[Patch, ...] = ()


class Ellipsoids(Struct):
    centres: Floats2
    roots: Floats3
    inverse_columns: Floats3
    scratch: Floats


def _ellipsoids(centres: list[np.ndarray], roots: list[np.ndarray], size: int) -> Ellipsoids:
    inverses = [scaled_inverse(root).T for root in roots]
    return Ellipsoids(
        centres=np.array(centres, order="C").reshape(-1, size),
        roots=np.array(roots, order="C").reshape(-1, size, size),
        inverse_columns=np.array(inverses, order="C").reshape(-1, size, size),
        scratch=np.zeros(size),
    )


class CompiledAtlas(Struct):
    """Its routines work on `charts.theta`."""

    charts: Charts
    to_theta: Bound
    to_z: Bound
    pull_back: Bound
    territories: Ellipsoids
    log_heights: Floats
    patches: Ellipsoids
    regions: Integers  # the rest has an entry for each patch, and then for each component
    cumulative_weights: Floats
    log_peaks: Floats
    freedoms: Integers
    radii: Floats2
    stream: Lanes1
    draw_noise: Bound
    noise: Floats
    log_density: float = math.nan  # of the last draw


def compiled_atlas(atlas: Atlas, stream: np.ndarray) -> CompiledAtlas:
    regions, patches = atlas.regions, atlas.patches
    charts = compiled_charts([region.chart for region in regions])
    size, components = len(charts.z), [each for region in regions for each in region.components]
    laws: list[Patch | Student] = [*patches, *components]
    radii = np.array([np.ones(size) for _ in patches] + [each.radii for each in components])
    log_volumes = np.log(radii).sum(axis=1)
    log_volumes[: len(patches)] = [np.linalg.slogdet(patch.root)[1] for patch in patches]
    log_peaks = [
        math.log(law.weight)
        + math.lgamma((law.freedom + size) / 2)
        - math.lgamma(law.freedom / 2)
        - size / 2 * math.log(law.freedom * math.pi)
        for law in laws
    ]
    territories = [region.territory for region in regions] if len(regions) > 1 else []
    owners = [index for index, region in enumerate(regions) for _ in region.components]
    noise = lane_zeros(lanes_to_hold(size + max(law.freedom for law in laws)))
    return CompiledAtlas(
        charts=charts,
        to_theta=maps.to_theta.bind(charts),
        to_z=maps.to_z.bind(charts),
        pull_back=maps.pull_back.bind(charts),
        territories=_ellipsoids([t.mode for t in territories], [t.root for t in territories], size),
        log_heights=np.array([each.log_height for each in territories]),
        patches=_ellipsoids([p.centre for p in patches], [p.root for p in patches], size),
        regions=np.array([_EVERYWHERE] * len(patches) + owners),
        cumulative_weights=np.cumsum([law.weight for law in laws]),
        log_peaks=log_peaks - log_volumes,
        freedoms=np.array([law.freedom for law in laws]),
        radii=radii,
        stream=stream,
        draw_noise=normal_filler(stream, noise),
        noise=noise.reshape(-1),
    )


@inline
def _squared_distance(ellipsoids: Ellipsoids, index: int, theta: Floats) -> float:
    whitened, squares = ellipsoids.scratch, 0.0
    for b in range(theta.size):
        whitened[b] = 0.0
    for a in range(theta.size):
        offset = theta[a] - ellipsoids.centres[index, a]
        for b in range(theta.size):
            whitened[b] += ellipsoids.inverse_columns[index, a, b] * offset
    for b in range(theta.size):
        squares += whitened[b] * whitened[b]
    return squares


@inline
def _fall(squares: float, freedom: float, size: int) -> float:
    return 0.5 * (freedom + size) * math.log(1.0 + squares / freedom)


@inline
def locate(atlas: CompiledAtlas) -> int:
    """Return the region of `charts.theta`."""
    theta, best, highest = atlas.charts.theta, 0, -math.inf
    for region in range(atlas.log_heights.size):
        squares = _squared_distance(atlas.territories, region, theta)
        height = atlas.log_heights[region] - _fall(squares, TERRITORY_FREEDOM, theta.size)
        if height > highest:
            best, highest = region, height
    return best


@inline
def _log_density(atlas: CompiledAtlas, region: int, log_jacobian: float) -> float:
    z, largest, total = atlas.charts.z, -math.inf, 0.0
    for c in range(atlas.regions.size):
        term, squares = atlas.log_peaks[c], 0.0
        if atlas.regions[c] == _EVERYWHERE:
            squares = _squared_distance(atlas.patches, c, atlas.charts.theta)
        elif atlas.regions[c] == region:
            term -= log_jacobian
            for a in range(z.size):
                squares += (z[a] / atlas.radii[c, a]) ** 2
        else:
            continue
        term -= _fall(squares, atlas.freedoms[c], z.size)
        if term > largest:
            largest, total = term, 1.0 + total * math.exp(largest - term)
        elif term > -math.inf:
            total += math.exp(term - largest)
    return largest + math.log(total)


@Routine
def look_up(atlas: CompiledAtlas, _: int) -> float:
    """Set `log_density` for `charts.theta`, and return its region."""
    region = locate(atlas)
    atlas.log_density = _log_density(atlas, region, call(atlas.to_z, region))
    return region


@Routine
def draw(atlas: CompiledAtlas, _: int) -> float:
    """Draw `charts.theta`, set `log_density`, and return its region or VOID."""
    theta, z, noise = atlas.charts.theta, atlas.charts.z, atlas.noise
    level, c = uniform(atlas.stream), 0
    while c + 1 < atlas.regions.size and atlas.cumulative_weights[c] < level:
        c += 1
    call(atlas.draw_noise, 0)
    squares, region = 0.0, atlas.regions[c]
    for i in range(z.size, z.size + atlas.freedoms[c]):
        squares += noise[i] * noise[i]
    spread = math.sqrt(atlas.freedoms[c] / squares)
    for a in range(z.size):
        z[a] = spread * atlas.radii[c, a] * noise[a]
    if region == _EVERYWHERE:
        for a in range(z.size):
            total = atlas.patches.centres[c, a]
            for b in range(z.size):
                total += atlas.patches.roots[c, a, b] * z[b]
            theta[a] = total
        region = locate(atlas)
        log_jacobian = call(atlas.to_z, region)
    else:
        log_jacobian = call(atlas.to_theta, region)
    atlas.log_density = _log_density(atlas, region, log_jacobian)
    return region if locate(atlas) == region and math.isfinite(atlas.log_density) else VOID
