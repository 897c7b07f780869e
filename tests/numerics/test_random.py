import numpy as np
import pytest
from scipy import stats

from pmhmc.numerics.lanes import lane_zeros
from pmhmc.numerics.random import new_stream, normal_filler, uniform_lanes
from pmhmc.numerics.routines import Routine
from pmhmc.numerics.structs import Lanes1, Struct


class Uniforms(Struct):
    stream: Lanes1
    out: Lanes1


@Routine
def fill_uniforms(uniforms: Uniforms, _: int) -> float:
    for i in range(uniforms.out.size):
        uniforms.out[i] = uniform_lanes(uniforms.stream)
    return 0.0


def test_the_stream_is_xoshiro256_plus_plus():
    stream, out = lane_zeros(4), lane_zeros(6)
    stream.view(np.uint64)[:] = np.arange(1, 5)[:, None]
    fill_uniforms.bind(Uniforms(stream=stream, out=out))()
    # The generator's first outputs from the state (1, 2, 3, 4).
    known = [41943041, 58720359, 3588806011781223, 3591011842654386]
    known += [9228616714210784205, 9973669472204895162]
    assert out[:, 0].tolist() == [((word >> 12) + 0.5) / 2**52 for word in known]


@pytest.fixture(scope="module")
def normals():
    out = lane_zeros(250_001)
    normal_filler(new_stream(np.random.default_rng(0)), out)()
    return out


def test_normals_have_the_right_law_out_to_the_tails(normals):
    assert (normals != 0).all()
    edges = [-np.inf, *np.linspace(-4.25, 4.25, 69), np.inf]
    counts, _ = np.histogram(normals, edges)
    assert stats.chisquare(counts, normals.size * np.diff(stats.norm.cdf(edges))).pvalue > 1e-5


@pytest.mark.parametrize("power", [1, 2])
def test_normals_are_uncorrelated_across_lanes_and_time(normals, power):
    neighbours = np.hstack([normals[:-2:2], normals[1:-1:2], normals[2::2]]) ** power
    correlations = np.corrcoef(neighbours.T)[np.triu_indices(neighbours.shape[1], 1)]
    assert np.abs(correlations).max() < 5.5 / np.sqrt(len(neighbours))
