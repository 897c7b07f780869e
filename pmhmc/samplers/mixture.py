"""The mixture proposal: Student-t laws that together resemble the posterior of theta.

Each region has a triangular map, and components in that map's z. A draw that lands off the region
that it was made for is void, so only one region has density at any theta. Further components are
laws of theta itself. They hold everywhere, and cover what the maps neglect.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmhmc.numerics.gathering import combine, padded
from pmhmc.numerics.lanes import lane_zeros, lanes_to_hold
from pmhmc.numerics.random import normal_filler, uniform
from pmhmc.numerics.routines import Bound, Routine, call, inline
from pmhmc.numerics.structs import Floats, Floats2, Floats3, Integers, Lanes1, Struct
from pmhmc.samplers import triangular_map
from pmhmc.samplers.triangular_map import Maps, TriangularMap, compiled_maps, scaled_inverse

# Basins are drawn with heavy tails, so that a narrow mode keeps its surroundings.
BASIN_FREEDOM = 10.0
_EVERYWHERE, VOID = -1, -1


@dataclass(frozen=True)
class MappedStudent:
    """A law around z = 0, with a radius for each coordinate."""

    weight: float
    freedom: int
    radii: np.ndarray


@dataclass(frozen=True)
class Student:
    weight: float
    freedom: int
    centre: np.ndarray
    root: np.ndarray


@dataclass(frozen=True)
class Basin:
    """Theta belongs to the region whose mode explains it best."""

    mode: np.ndarray
    root: np.ndarray  # of the covariance there
    log_height: float


@dataclass(frozen=True)
class Region:
    basin: Basin
    map: TriangularMap
    components: tuple[MappedStudent, ...] = ()


@dataclass(frozen=True)
class Mixture:
    """The components' weights count in proportion to their sum."""

    regions: tuple[Region, ...]
    students: tuple[Student, ...] = ()

    @classmethod
    def of(cls, students: Sequence[Student]) -> "Mixture":
        """Return one with no mapped components."""
        centre, root = students[0].centre, students[0].root
        return cls(
            (Region(Basin(centre, root, 0.0), TriangularMap.linear(centre, root, 0)),),
            tuple(students),
        )

    def joined_by(self, students: Sequence[Student]) -> "Mixture":
        return replace(self, students=(*self.students, *students))


class Ellipsoids(Struct):
    centres: Floats2
    columns: Floats3  # of the roots
    inverse_columns: Floats3
    offsets: Floats
    whitened: Floats


def _ellipsoids(centres: list[np.ndarray], roots: list[np.ndarray], size: int) -> Ellipsoids:
    inverses = [scaled_inverse(root).T for root in roots]
    return Ellipsoids(
        centres=np.array(centres, order="C").reshape(-1, size),
        columns=padded(np.reshape(roots, (-1, size, size)).mT),
        inverse_columns=padded(np.reshape(inverses, (-1, size, size))),
        offsets=np.zeros(size),
        whitened=np.zeros(size),
    )


class CompiledMixture(Struct):
    """Its routines work on `maps.theta`."""

    maps: Maps
    to_theta: Bound
    to_z: Bound
    pull_back: Bound
    basins: Ellipsoids
    log_heights: Floats
    students: Ellipsoids
    regions: Integers  # the rest has an entry for each of those, and then for each mapped one
    cumulative_weights: Floats
    log_peaks: Floats
    freedoms: Integers
    radii: Floats2
    stream: Lanes1
    draw_noise: Bound
    noise: Floats
    log_density: float = math.nan  # of the last draw


def compiled_mixture(mixture: Mixture, stream: np.ndarray) -> CompiledMixture:
    regions, students = mixture.regions, mixture.students
    maps = compiled_maps([region.map for region in regions])
    size, components = len(maps.z), [each for region in regions for each in region.components]
    laws: list[Student | MappedStudent] = [*students, *components]
    radii = np.array([np.ones(size) for _ in students] + [each.radii for each in components])
    log_volumes = np.log(radii).sum(axis=1)
    log_volumes[: len(students)] = [np.linalg.slogdet(student.root)[1] for student in students]
    total = sum(law.weight for law in laws)
    log_peaks = [
        math.log(law.weight / total)
        + math.lgamma((law.freedom + size) / 2)
        - math.lgamma(law.freedom / 2)
        - size / 2 * math.log(law.freedom * math.pi)
        for law in laws
    ]
    basins = [region.basin for region in regions] if len(regions) > 1 else []
    owners = [index for index, region in enumerate(regions) for _ in region.components]
    noise = lane_zeros(lanes_to_hold(size + max(law.freedom for law in laws)))
    return CompiledMixture(
        maps=maps,
        to_theta=triangular_map.to_theta.bind(maps),
        to_z=triangular_map.to_z.bind(maps),
        pull_back=triangular_map.pull_back.bind(maps),
        basins=_ellipsoids([t.mode for t in basins], [t.root for t in basins], size),
        log_heights=np.array([each.log_height for each in basins]),
        students=_ellipsoids([p.centre for p in students], [p.root for p in students], size),
        regions=np.array([_EVERYWHERE] * len(students) + owners),
        cumulative_weights=np.cumsum([law.weight for law in laws]) / total,
        log_peaks=log_peaks - log_volumes,
        freedoms=np.array([law.freedom for law in laws]),
        radii=radii,
        stream=stream,
        draw_noise=normal_filler(stream, noise),
        noise=noise.reshape(-1),
    )


@inline
def _squared_distance(ellipsoids: Ellipsoids, index: int, theta: Floats) -> float:
    whitened, squares = ellipsoids.whitened, 0.0
    for a in range(theta.size):
        ellipsoids.offsets[a] = theta[a] - ellipsoids.centres[index, a]
    combine(ellipsoids.inverse_columns, index, ellipsoids.offsets, whitened)
    for b in range(theta.size):
        squares += whitened[b] * whitened[b]
    return squares


@inline
def _fall(squares: float, freedom: float, size: int) -> float:
    return 0.5 * (freedom + size) * math.log(1.0 + squares / freedom)


@inline
def locate(mixture: CompiledMixture) -> int:
    """Return the region of `maps.theta`."""
    theta, best, highest = mixture.maps.theta, 0, -math.inf
    for region in range(mixture.log_heights.size):
        squares = _squared_distance(mixture.basins, region, theta)
        height = mixture.log_heights[region] - _fall(squares, BASIN_FREEDOM, theta.size)
        if height > highest:
            best, highest = region, height
    return best


@inline
def _log_density(mixture: CompiledMixture, region: int, log_jacobian: float) -> float:
    z, largest, total = mixture.maps.z, -math.inf, 0.0
    for c in range(mixture.regions.size):
        term, squares = mixture.log_peaks[c], 0.0
        if mixture.regions[c] == _EVERYWHERE:
            squares = _squared_distance(mixture.students, c, mixture.maps.theta)
        elif mixture.regions[c] == region:
            term -= log_jacobian
            for a in range(z.size):
                squares += (z[a] / mixture.radii[c, a]) ** 2
        else:
            continue
        term -= _fall(squares, mixture.freedoms[c], z.size)
        if term > largest:
            largest, total = term, 1.0 + total * math.exp(largest - term)
        elif term > -math.inf:
            total += math.exp(term - largest)
    return largest + math.log(total)


@Routine
def look_up(mixture: CompiledMixture, _: int) -> float:
    """Set `log_density` for `maps.theta`, and return its region."""
    region = locate(mixture)
    mixture.log_density = _log_density(mixture, region, call(mixture.to_z, region))
    return region


@Routine
def draw(mixture: CompiledMixture, _: int) -> float:
    """Draw `maps.theta`, set `log_density`, and return its region or VOID."""
    theta, z, noise = mixture.maps.theta, mixture.maps.z, mixture.noise
    level, c = uniform(mixture.stream), 0
    while c + 1 < mixture.regions.size and mixture.cumulative_weights[c] < level:
        c += 1
    call(mixture.draw_noise, 0)
    squares, region = 0.0, mixture.regions[c]
    for i in range(z.size, z.size + mixture.freedoms[c]):
        squares += noise[i] * noise[i]
    spread = math.sqrt(mixture.freedoms[c] / squares)
    for a in range(z.size):
        z[a] = spread * mixture.radii[c, a] * noise[a]
    if region == _EVERYWHERE:
        combine(mixture.students.columns, c, z, theta)
        for a in range(z.size):
            theta[a] += mixture.students.centres[c, a]
        region = locate(mixture)
        log_jacobian = call(mixture.to_z, region)
    else:
        log_jacobian = call(mixture.to_theta, region)
    mixture.log_density = _log_density(mixture, region, log_jacobian)
    return region if locate(mixture) == region and math.isfinite(mixture.log_density) else VOID


class _Points(Struct):
    mixture: CompiledMixture
    visit: Bound
    theta: Floats2
    regions: Integers
    log_densities: Floats


@Routine
def visit_points(points: _Points, are_drawn: int) -> float:
    theta = points.mixture.maps.theta
    for n in range(points.regions.size):
        for a in range(theta.size):
            theta[a] = points.theta[n, a]
        points.regions[n] = call(points.visit, 0)
        points.log_densities[n] = points.mixture.log_density
        for a in range(theta.size * are_drawn):
            points.theta[n, a] = theta[a]
    return 0.0


def _visited(mixture: CompiledMixture, visit: Routine, theta: np.ndarray) -> _Points:
    points = _Points(
        mixture=mixture,
        visit=visit.bind(mixture),
        theta=theta,
        regions=np.zeros(len(theta), np.int64),
        log_densities=np.zeros(len(theta)),
    )
    visit_points.bind(points)(visit is draw)
    return points


def drawn_from(mixture: CompiledMixture, count: int) -> _Points:
    return _visited(mixture, draw, np.zeros((count, len(mixture.maps.theta))))


def looked_up(mixture: CompiledMixture, theta: np.ndarray) -> _Points:
    return _visited(mixture, look_up, np.array(theta, order="C"))
