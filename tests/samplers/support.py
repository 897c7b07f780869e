"""Maps and schedules that are valid, and fitted to nothing."""

from dataclasses import replace

import numpy as np

from pmhmc.samplers.blend import Schedule
from pmhmc.samplers.mixture import Basin, MappedStudent, Mixture, Region, Student
from pmhmc.samplers.triangular_map import TriangularMap


def random_map(rng, centre, root, roughness, n_scales=2):
    size = len(centre)
    fitted = TriangularMap.linear(
        centre, root @ np.linalg.qr(rng.normal(size=(size, size)))[0], n_scales
    )
    is_earlier = np.arange(2 * n_scales) < 2 * np.arange(size)[:, None]
    fitted.means[:, 1:] = roughness * rng.normal(size=is_earlier.shape) * is_earlier
    fitted.log_scales[:] = roughness * rng.normal(size=is_earlier.shape) * is_earlier
    slopes = np.exp(roughness * rng.normal(size=fitted.slopes.shape))
    return replace(fitted, slopes=slopes, medians=roughness * rng.normal(size=size))


def rough_mixture(theta, sds, n_regions=2):
    rng, size, regions = np.random.default_rng(0), len(theta), []
    for side in np.linspace(-0.4, 0.4, n_regions):
        fitted = random_map(rng, theta, np.diag(sds), roughness=0.1)
        narrow = MappedStudent(0.6 / n_regions, 30, np.ones(size))
        wide = MappedStudent(0.2 / n_regions, 4, np.full(size, 1.2))
        basin = Basin(theta + side * sds, np.diag(sds), 0.0)
        regions.append(Region(basin, fitted, (narrow, wide)))
    return Mixture(tuple(regions), (Student(0.2, 6, theta, np.diag(sds)),))


def rough_schedule(theta, sds, n_regions=2, **given):
    usual = {"step_size": 0.7, "length": 1.5, "target_acceptance": 0.8}
    return Schedule(rough_mixture(theta, sds, n_regions), **usual | given)
