"""The options of each stage of the shared warm-up, in the order of the stages.

They set how hard a stage tries, and never what the chains converge to. Masses and heights are log
densities, in nats. `python -m calibration` tells whether a change is for the better.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class ModeOptions:
    """For `modes`, and the search within each group."""

    # A mode this far below the best one's mass is left out.
    negligible: float = 9.0
    # Two climbs have met if they are this near, in squared sds, and differ this little in height.
    same_place: float = 2.0
    same_height: float = 0.5
    # Two modes are distinct if the straight path between them dips this far below both.
    valley: float = 1.0
    # The log of the factor by which a start holds a scale larger, or smaller, than it is.
    extreme: float = 3.0
    # Up to so many scales are also held one at a time.
    most_scales_alone: int = 4
    # A scale that looks well known may have a thin tail towards zero. If it lies at most this far
    # below the mode at the small extreme, that place counts as a minor mode, this wide in its log.
    deepest_tail: float = 14.0
    tail_width: float = 1.2
    # Starts from the prior, for each mode found: with log-concave rows, built-in ones, and others.
    prior_starts: tuple[int, int, int] = (1, 4, 16)
    # Such a start lies at most this far from the best mode in a log, and below it for each row.
    farthest_log: float = 4.0
    deepest_start: float = 10.0
    # So many modes call for a scan, of this many points for each sd over which they are spread.
    modes_for_a_scan: int = 3
    scan_density: float = 10.0
    scan_points: tuple[int, int] = (100, 4000)
    starts_from_a_scan: int = 6
    # The search is unfinished if it has so many modes, and the best is not this far above the rest.
    many_modes: int = 12
    standing_out: float = 15.0
    # The further starts, and again the scans, get this much work, and at least so many evaluations.
    most_work: float = 1e9
    least_evaluations: int = 30_000
    # A mode more than this many sds from every heavier one gets a region, of so many at most.
    reach: float = 8.0
    most_regions: int = 8


@dataclass(frozen=True)
class ProposalOptions:
    """For `proposal`."""

    # The points at which noise is measured and chains start, and their spread in posterior sds.
    n_points: int = 8
    spread: float = 1.5
    # A point's squared distance exceeds the number of coordinates by at most this.
    most_excess: float = 12.0
    # Sites follow a latent scale whose log has an sd below this.
    steady_sd: float = 0.4
    # Sites are refitted at every evaluation if the log of their power varies more than this.
    most_extrapolation: float = 0.12


@dataclass(frozen=True)
class StretchOptions:
    """For `stretching`."""

    # The falls at the cliff's edge and foot: those of a normal distribution at 2 and 4 sds.
    drops: tuple[float, float] = (2.0, 8.0)
    # The cliff's width is measured along one line only, so it is trusted within this range.
    widths: tuple[float, float] = (0.3, 2.0)
    # At the cliff the stretch's slope is its width. This share of that remains far down the cliff.
    remaining_slope: float = 0.6


@dataclass(frozen=True)
class ParticleOptions:
    """For `particle_choice`. Noise and coupling are variances of the log estimate."""

    most: int = 1024
    # A counted budget must pay for at least this many values.
    fewest_values: int = 1000
    # Up to this coupling theta can move with u held, and below the second u hardly matters.
    weak_coupling: float = 0.5
    negligible_coupling: float = 0.05
    # A draw updates u this many times the coupling, but at least this often and at most once.
    refreshes_for_coupling: float = 8.0
    fewest_refreshes: float = 1 / 32
    # Up to this noise, fresh draws of the effects' u are accepted enough to beat trajectories.
    noise_for_renewals: float = 1.5
    # N may make a draw as dear as this many values with one particle, and always this much work.
    dearest_draw: tuple[float, float] = (30.0, 3e5)
    # It may cost any amount if two modes have this share of the posterior.
    notable_share: float = 1e-3
    # The variance that a good mixture proposal is expected to add to a jump's log ratio.
    mixture_misfit: float = 0.1
    # The gradient with refitted sites is only as good as their quadrature: this many times d².
    fewest_if_refitted: int = 5
    # The noise at which N is set for a hand-written estimator.
    handwritten_noise: float = 2.0
    # Where groups have several modes, this share of them must have so many effective particles.
    share_of_groups: float = 0.9
    effective_among_modes: int = 32
    # The powers that are tried for such a group's site.
    powers: tuple[float, ...] = (1, 1 / 3, 1 / 10, 0)
    # A lattice's width changes by this factor, for as long as the noise falls and exceeds this.
    widening_step: float = 1.25
    trifling_noise: float = 0.01


@dataclass(frozen=True)
class MixtureOptions:
    """For `mixture_fitting`. Progress is the share of an independent draw that one jump makes."""

    # Beyond this coupling no jump would be accepted.
    strongest_coupling: float = 3.0
    # The effects' u is updated so often at first. Later u is updated once in this many draws, times
    # the number of draws of a chain between two updates.
    u_updates: int = 24
    draws_for_a_refresh: float = 12.0
    # A draw this far below the highest weight, and one nat more a coordinate, only upsets a fit.
    deepest_draw: float = 25.0
    # The rounds' sizes, in units of `warmup`.
    rounds: tuple[float, ...] = (0.6, 1.0, 1.6, 2.0, 2.4, 2.8, 3.2, 4.0)
    # Below this progress a posterior counts as irregular, and gets at least so many rounds.
    poor_progress: float = 0.2
    irregular_rounds: int = 4
    # This progress ends the rounds, as does the cost of so many effective draws a unit of `warmup`.
    good_progress: float = 0.55
    affordable_draws: float = 3.5
    # A mixture looks better on the draws that it was fitted to, so it is credited with at most this
    # many times the progress that its forerunner made on new draws.
    most_credit: float = 1.3
    # One more fit of a good mixture makes up about this share of its shortfall.
    expected_gain: float = 0.2
    # The weights of the heavy-tailed components, and of the minor modes': sampling, and exploring.
    wide_weight: tuple[float, float] = (0.12, 0.45)
    minor_weight: tuple[float, float] = (0.03, 0.18)
    # The main component's degrees of freedom, as a multiple of the long one's.
    core_freedom: int = 6
    # The parts of the round, the long and the linear heavy-tailed one; radius, and length.
    wide_parts: tuple[float, float, float] = (0.3, 0.45, 0.25)
    wide_radius: tuple[float, float] = (1.2, 1.8)
    # No region's share, nor that of the main components, is less than about this.
    least_share: float = 0.02
    # Further components get twice the mass that the maps lack, up to this.
    most_further_weight: float = 0.65
    # A tail is this share of the posterior. A component lies so many of its sds beyond it.
    tail: float = 0.06
    tail_reach: float = 1.5
    tail_weight: float = 0.025
    # A map has at most so many scales, and so many coefficients if it is to be fitted to draws.
    most_scales: int = 12
    most_coefficients: int = 700
    # The first few scales may make funnels, if their logs' sds exceed this.
    most_funnels: int = 4
    least_funnel_sd: float = 0.15


@dataclass(frozen=True)
class RaceOptions:
    """For `race`."""

    # It is run where jumps make less progress than this, and the coupling is not negligible.
    enough_progress: float = 0.25
    iterations: int = 80
    # Sites are raised to these powers in turn. The power 0 is tried too, but must clearly win.
    powers: tuple[float, ...] = (1 / 4, 1 / 12)
    # Sites that are too narrow fail in tails that no pilot reaches. So weaker sites, or fewer
    # particles, win with this share of the speed, and on an irregular posterior with the second.
    near_tie: float = 0.75
    near_tie_if_irregular: float = 0.2


@dataclass(frozen=True)
class MoveOptions:
    """For `pilot`, and the start of each chain. Lengths are in units of `warmup`."""

    # Jumps with less progress are left out, and those with more than the second do the main work.
    useless_progress: float = 0.02
    ample_progress: float = 0.1
    # The lengths of the pilot chain and of each chain's burn-in: among such jumps, and without.
    pilot: tuple[float, float] = (0.08, 1.5)
    burn_in: tuple[float, float] = (0.02, 0.2)
    # The lesser of the two moves of theta gets at least this share of the other's work.
    least_share: float = 0.06
    # A draw makes enough jumps to bring its autocorrelation below this, up to so many.
    most_autocorrelation: float = 0.45
    most_jumps: int = 24
    # Without them it makes enough trajectories for this share of effective draws.
    effective_share: float = 1 / 3


@dataclass(frozen=True)
class SecondRunOptions:
    """For `revision`."""

    # A run of at least so many draws a chain is repeated if under this share of them is effective.
    fewest_draws: int = 250
    poor_share: float = 0.15
    # A draw's moves are multiplied by at most this, here and in `pilot`.
    most_repeats: int = 4
    # After a divergence, steps are this many times shorter.
    refinement: float = 3.0
    # The weight of the components that are added where the first run stuck.
    new_weight: float = 0.3


@dataclass(frozen=True)
class WorkOptions:
    """For `warm_up`."""

    # A shorter `warmup` counts as this, for the rounds of the mixture and for the bound.
    least_warmup: int = 200
    # The bound: once N is chosen, no stage takes more values than this for each unit of `warmup`.
    most_values: int = 200


MODES, PROPOSAL, STRETCH = ModeOptions(), ProposalOptions(), StretchOptions()
PARTICLES, MIXTURE, RACE = ParticleOptions(), MixtureOptions(), RaceOptions()
MOVES, SECOND_RUN, WORK = MoveOptions(), SecondRunOptions(), WorkOptions()
