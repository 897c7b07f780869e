"""Charts and schedules that are valid, and fitted to nothing."""

from dataclasses import replace

import numpy as np

from pmhmc.samplers.atlas import Atlas, Patch, Region, Student, Territory
from pmhmc.samplers.blend import Schedule
from pmhmc.samplers.charts import Chart


def random_chart(rng, centre, root, roughness, n_scales=2):
    size = len(centre)
    chart = Chart.linear(centre, root @ np.linalg.qr(rng.normal(size=(size, size)))[0], n_scales)
    is_earlier = np.arange(2 * n_scales) < 2 * np.arange(size)[:, None]
    chart.means[:, 1:] = roughness * rng.normal(size=is_earlier.shape) * is_earlier
    chart.log_scales[:] = roughness * rng.normal(size=is_earlier.shape) * is_earlier
    slopes = np.exp(roughness * rng.normal(size=chart.slopes.shape))
    return replace(chart, slopes=slopes, medians=roughness * rng.normal(size=size))


def rough_atlas(theta, sds, n_regions=2):
    rng, size, regions = np.random.default_rng(0), len(theta), []
    for side in np.linspace(-0.4, 0.4, n_regions):
        chart = random_chart(rng, theta, np.diag(sds), roughness=0.1)
        narrow = Student(0.6 / n_regions, 30, np.ones(size))
        wide = Student(0.2 / n_regions, 4, np.full(size, 1.2))
        territory = Territory(theta + side * sds, np.diag(sds), 0.0)
        regions.append(Region(territory, chart, (narrow, wide)))
    return Atlas(tuple(regions), (Patch(0.2, 6, theta, np.diag(sds)),))


def rough_schedule(theta, sds, n_regions=2, **given):
    usual = {"step_size": 0.7, "length": 1.5, "u_speed": 0.6, "target_acceptance": 0.8}
    return Schedule(rough_atlas(theta, sds, n_regions), **usual | given)
