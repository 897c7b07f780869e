"""Posterior predictive checks. Each panel sets a feature of the data beside its simulations."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import sparse

from pmhmc.errors import InputError
from pmhmc.plots.bins import MOST_BARS, bins_of_counts, bins_of_numbers, histogram
from pmhmc.plots.censoring import censored_side
from pmhmc.plots.fitted import Fitted
from pmhmc.plots.panels import BLUE, HEIGHT, Panel, Section, add_legend, interval, label
from pmhmc.plots.replicates import Replicates
from pmhmc.plots.survival import censoring_times, kaplan_meier
from pmhmc.report.style import INK, label_log_axis, tint
from pmhmc.report.text import tick

_HEIGHT = HEIGHT + 0.25  # with a legend
_LEGEND = ["observed", "simulated"]
_BAR = "#d4d4d4"
_LETTERS_ALONG_AN_AXIS = 44
_MOST_BINS, _ROWS_IN_A_BIN = 10, 20
_FEWEST_GROUPS = 15
_SKEWED = 10  # positive numbers that differ by such a factor are drawn as logs
_TINY = 1e-300
_POINTS_ON_A_CURVE, _CURVES_DRAWN = 150, 8

# From one data set's responses to a feature of them.
Feature = Callable[[np.ndarray], np.ndarray]


def _misses(observed: np.ndarray, bounds: np.ndarray, things: str) -> str:
    slack = 1e-9 * np.abs(observed)
    count = np.sum((observed < bounds[0] - slack) | (observed > bounds[2] + slack))
    return f"Outside their intervals: {count} of {len(observed)} {things}."


def _root_scale(axes: Axes, top: float) -> None:
    axes.set_yscale("function", functions=(lambda y: np.sqrt(np.abs(y)), np.square))
    step = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, top)[1]
    ticks = [step / 10, step / 2, *np.arange(0, top, step)]
    axes.set_yticks(ticks, [*map(tick, ticks)])
    axes.set_ylim(0, top)


def _draw_bars(
    names: Sequence[str],
    observed: np.ndarray,
    bounds: np.ndarray,
    labels: tuple[str, str],
    axes: Axes,
    is_rooted: bool = False,
) -> None:
    places, names = np.arange(len(names)), [label(name, 14) for name in names]
    bars = axes.bar(places, observed, color=_BAR)
    axes.vlines(places, bounds[0], bounds[2], color=BLUE, linewidth=1.2)
    [points] = axes.plot(places, bounds[1], "o", color=BLUE, markersize=3.5)
    step = math.ceil(len(names) * (1 + max(map(len, names))) / _LETTERS_ALONG_AN_AXIS)
    axes.set_xticks(places[::step], names[::step])
    axes.set(xlabel=label(labels[0], 44), ylabel=label(labels[1], 32))
    if is_rooted:
        _root_scale(axes, 1.05 * max(observed.max(), bounds.max()))
    add_legend(axes, [bars, points], _LEGEND)


def _draw_curves(
    at: np.ndarray, observed: np.ndarray, simulated: np.ndarray, labels: tuple[str, str], axes: Axes
) -> None:
    low, _, high = interval(simulated)
    band = axes.fill_between(at, low, high, step="post", color=tint(BLUE, 0.8), linewidth=0)
    some = simulated[:: math.ceil(len(simulated) / _CURVES_DRAWN)]
    axes.step(at, some.T, where="post", color=tint(BLUE, 0.4), linewidth=0.4)
    [line] = axes.step(at, observed, where="post", color=INK, linewidth=1.3)
    axes.set(xlabel=label(labels[0], 44), ylabel=labels[1], ylim=(-0.02, 1.02))
    axes.locator_params(axis="x", nbins=6)
    add_legend(axes, [line, band], _LEGEND)


class _Checks:
    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.data = fitted, Replicates(fitted)
        data, design = self.data, fitted.design
        # Sums over rows are of `scale` times the response, and are shares of `sizes`.
        self._scale = data.trials if design and design.response.is_proportion else 1.0
        self._sizes = data.weights * data.trials

    def panels(self) -> Iterator[Panel]:
        kind = self.data.kind
        side = censored_side(self.fitted.design.response) if self.fitted.design else 0
        if side or kind == "survival":
            yield from self._survival(side or 1)
            return
        if kind == "ordinal":
            yield self._levels()
        elif kind == "count":
            yield self._counts()
            yield from self._zeros()
        elif kind == "binomial" and (self.data.trials > 1).any():
            yield self._proportions()
        elif kind not in ("binary", "binomial"):
            yield from self._distribution()
            if kind == "nonnegative":
                yield from self._zeros()
        others = [*self._calibration(), *self._groups()]
        yield from others
        if kind in ("binary", "binomial") and not others:
            yield from self._zeros()

    def _compared(self, feature: Feature) -> tuple[np.ndarray, np.ndarray]:
        """Return it for the observed responses, and as (data set, ...) for the simulated."""
        return feature(self.data.observed), np.array([feature(y) for y in self.data.simulated])

    def _bars(
        self,
        title: str,
        caption: str,
        names: Sequence[str],
        compared: tuple[np.ndarray, np.ndarray],
        labels: tuple[str, str],
        is_rooted: bool = False,
    ) -> Panel:
        observed, bounds = compared[0], interval(compared[1])
        draw = partial(_draw_bars, names, observed, bounds, labels, is_rooted=is_rooted)
        return Panel(title, draw, f"{caption} {_misses(observed, bounds, 'bars')}".strip(), _HEIGHT)

    def _levels(self) -> Panel:
        assert self.fitted.design is not None
        data, levels = self.data, self.fitted.design.response.levels
        scores, shares = self.fitted.design.response.scores, data.weights / data.weights.sum()
        compared = self._compared(lambda y: shares @ (y[:, None] == scores))
        caption = ""
        letters = len(levels) * (1 + max(len(level.encode()) for level in levels))
        if letters > _LETTERS_ALONG_AN_AXIS and any(map(str.isalpha, "".join(levels))):
            caption = ", ".join(f"{k} is {label(level)}" for k, level in enumerate(levels, 1)) + "."
            levels = [*map(str, range(1, len(levels) + 1))]
        return self._bars(
            "Shares of the levels", caption, levels, compared, (data.name, "share of rows")
        )

    def _counts(self) -> Panel:
        data = self.data
        edges, names = bins_of_counts(data.observed)
        caption = "The axis of rows is a square root. The outer bars hold all beyond them."
        if (np.diff(edges) > 1).any():
            caption += " A bar holds the counts from its label up to the next bar's."
        compared = self._compared(partial(histogram, edges, data.weights))
        return self._bars(
            "Rootogram", caption, names, compared, (data.name, "rows"), is_rooted=True
        )

    def _proportions(self) -> Panel:
        data, centres = self.data, np.linspace(0, 1, 11)
        count = partial(histogram, centres[1:] - 0.0501, data.weights * (data.trials > 0))
        compared = self._compared(lambda y: count(y * self._scale / np.maximum(data.trials, 1)))
        names, labels = [*map(tick, centres)], ("share of successes", "rows")
        return self._bars("The rows' proportions", "", names, compared, labels)

    def _zeros(self) -> Iterator[Panel]:
        observed, simulated = self._compared(lambda y: self.data.weights @ (y == 0))
        low, _, high = interval(simulated)
        if (simulated == observed).all() or observed == high == 0:
            return

        def draw(axes: Axes) -> None:
            width = np.ceil((np.ptp(simulated) + 1) / MOST_BARS)
            edges = np.arange(np.floor(simulated.min()) - 0.5, simulated.max() + width, width)
            bars = axes.stairs(np.histogram(simulated, edges)[0], edges, fill=True)
            bars.set_color(tint(BLUE, 0.55))
            line = axes.axvline(float(observed), color=INK, linewidth=1.5)
            axes.set(xlabel="rows that are 0", ylabel="simulated data sets")
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
            axes.use_sticky_edges = False
            axes.set_ylim(bottom=0)
            add_legend(axes, [line, bars], _LEGEND)

        caption = f"Observed: {observed:,.0f}. Simulated: {low:,.0f} to {high:,.0f}."
        yield Panel("Zeros", draw, caption, _HEIGHT)

    def _distribution(self) -> Iterator[Panel]:
        data = self.data
        shown = data.observed[data.observed > 0] if data.kind == "nonnegative" else data.observed
        is_positive = data.kind in ("positive", "nonnegative")
        is_logged = is_positive and shown.max() > _SKEWED * np.median(shown)
        name = f"log10 of {data.name}" if is_logged else data.name

        def transform(y: np.ndarray) -> np.ndarray:
            return np.log10(np.maximum(y, _TINY)) if is_logged else y

        edges, names = bins_of_numbers(transform(shown))
        compared = self._compared(lambda y: histogram(edges, data.weights, transform(y)))
        caption = "The outer bars hold all beyond them."
        caption += " The first holds the zeros too." * (data.kind == "nonnegative")
        yield self._bars("Histogram", caption, names, compared, (name, "rows"))

        low, high = np.quantile(transform(shown), [0.002, 0.998], method="nearest")
        at = np.linspace(low - 0.05 * (high - low), high + 0.05 * (high - low), _POINTS_ON_A_CURVE)
        shares = data.weights / data.weights.sum()
        compared = self._compared(lambda y: histogram(at, shares, transform(y)).cumsum()[:-1])
        draw = partial(_draw_curves, at, *compared, (name, "share of rows at or below"))
        yield Panel("Cumulative distribution", draw, height=_HEIGHT)

    def _survival(self, side: int) -> Iterator[Panel]:
        """Censoring on the left, the `side` -1, is that on the right of the mirrored response."""
        data, rng = self.data, np.random.default_rng(0)
        observed, times = side * data.observed, side * data.simulated
        ends = censoring_times(observed, data.events, data.weights, len(times), rng)
        parts = {"Kaplan-Meier curve": np.ones(len(observed), bool)}
        is_of_times = data.kind == "survival" and side > 0
        bins = self._bins_of_fixed_part(2)
        if bins.max() == 1:
            low, high = ("shorter", "longer") if is_of_times else ("lower", "higher")
            what = "predicted times" if is_of_times else "predictions"
            parts[f"Rows with the {low} {what}"] = bins == 0
            parts[f"Rows with the {high} {what}"] = bins == 1
        share = "without an event" if is_of_times else "above" if side > 0 else "below"
        for title, rows in parts.items():
            start = 0 if is_of_times else observed[rows].min()
            at = np.linspace(start, observed[rows].max(), _POINTS_ON_A_CURVE)
            curves = [
                kaplan_meier(np.minimum(t, end), t <= end, data.weights[rows], at)
                for t, end in zip(times[:, rows], ends[:, rows], strict=True)
            ]
            curve = kaplan_meier(observed[rows], data.events[rows], data.weights[rows], at)
            labels = (data.name, f"share {share}")
            caption = "Simulated values are censored as the observed ones were."
            if not rows.all():
                caption = f"{data.weights[rows].sum():,.0f} rows, by the predictors alone."
            draw = partial(_draw_curves, side * at, curve, np.array(curves), labels)
            yield Panel(title, draw, caption, _HEIGHT)

    def _bins_of_fixed_part(self, most: int) -> np.ndarray:
        """Number the rows' bins, which are of about equal weight and keep ties together."""
        predicted = self.data.fixed_part()
        relative = predicted / max(np.abs(predicted).max(), _TINY)
        distinct, places = np.unique(relative.round(12), return_inverse=True)
        if len(distinct) > most:
            totals = np.bincount(places, self._sizes)
            places = ((totals.cumsum() - totals / 2) / totals.sum() * most).astype(int)[places]
        return np.unique(np.minimum(places, most - 1), return_inverse=True)[1]

    def _sums(self, codes: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """Sum the last axis by codes."""
        weights = self.data.weights * self._scale
        return responses @ sparse.csr_array((weights, (np.arange(len(codes)), codes)))

    def _calibration(self) -> Iterator[Panel]:
        data = self.data
        most = int(np.clip(self._sizes.sum() // _ROWS_IN_A_BIN, 4, _MOST_BINS))
        bins = self._bins_of_fixed_part(most)
        sizes = np.bincount(bins, self._sizes)
        if len(sizes) < 2 or not sizes.all():
            return
        observed = self._sums(bins, data.observed) / sizes
        low, middle, high = bounds = interval(self._sums(bins, data.simulated) / sizes)
        is_share = data.kind in ("binary", "binomial")
        quantity = "share of successes" if is_share else f"mean {data.name}"

        def draw(axes: Axes) -> None:
            places = np.arange(1, len(sizes) + 1)
            axes.vlines(places + 0.08, low, high, color=BLUE, linewidth=1.2)
            [simulated] = axes.plot(places + 0.08, middle, "o", color=BLUE, markersize=3.5)
            [points] = axes.plot(places - 0.08, observed, "D", color=INK, markersize=3.5)
            axes.set(xticks=places, xlabel="bins of rows, from low predictions to high")
            axes.set(xlim=(0.5, len(sizes) + 0.5), ylabel=label(quantity, 32))
            if 0 < _SKEWED * min(low.min(), observed.min()) < middle.max() and not is_share:
                axes.set_yscale("log")
                label_log_axis(axes.yaxis)
            add_legend(axes, [points, simulated], _LEGEND)

        caption = "Rows are binned by their predictions without random effects. "
        yield Panel("Calibration", draw, caption + _misses(observed, bounds, "bins"), _HEIGHT)

    def _groups(self) -> Iterator[Panel]:
        """With their own effects the groups would match by construction, so they get new ones."""
        data, model = self.data, self.fitted.posterior.model
        factors = [
            each
            for each in model.latent_factors()
            if each.law and _FEWEST_GROUPS <= len(each.labels) < data.weights.sum()
        ]
        simulated = data.in_new_groups() if factors else data.simulated[:0]
        for factor in factors[::-1]:
            codes = factor.codes[data.rows]
            observed, others = self._sums(codes, data.observed), self._sums(codes, simulated)
            if (others == observed).all():  # as with choices, of which each person makes so many
                continue
            is_total = data.kind in ("binary", "binomial") and (data.weights == 1).all()
            is_total &= np.bincount(codes, self._sizes).max() < MOST_BARS
            if is_total:
                what, most = "successes", int(np.bincount(codes, self._sizes).max())
                edges, names = np.arange(most) + 0.5, [*map(str, range(most + 1))]
            else:
                sizes = np.maximum(np.bincount(codes, self._sizes), _TINY)
                observed, others, what = observed / sizes, others / sizes, f"mean {data.name}"
                edges, names = bins_of_numbers(observed)
            count = partial(histogram, edges, None)
            yield self._bars(
                f"{'Totals' if is_total else 'Means'} by {factor.name}",
                "Here the simulated groups have new random effects, which tests their law.",
                names,
                (count(observed), np.array([count(each) for each in others])),
                (f"{what} in a group", "groups"),
            )


def check_panels(fitted: Fitted) -> Section:
    checks = _Checks(fitted)
    notes = [
        f"The model simulated {len(fitted.posterior):,} data sets for the fitted rows, each from "
        "one draw. Blue shows where 95% of them fall. If the model suits the data, the observed "
        "values lie there too, except about one in twenty."
    ]
    if fitted.model.has_latents:
        notes.append("The rows keep their fitted random effects, unless a caption says otherwise.")
    if checks.data.is_weighted:
        notes.append("A row of weight 3 counts as three rows, each simulated on its own.")
    if checks.data.is_crowded:
        notes[-1] += (
            " Here that would be too many, so some share a response, which widens the intervals."
        )
    if not (panels := list(checks.panels())):
        raise InputError("The simulated data sets do not vary in any way that a check here shows.")
    return Section(panels, notes)
