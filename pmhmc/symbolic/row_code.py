"""The source of the routines that evaluate a block's rows at every particle."""

import sympy

from pmhmc.symbolic.formulas import latent, predictor, value
from pmhmc.symbolic.printing import Output, block, routine, statements
from pmhmc.symbolic.rewriting import SplitExponentials, product_form, separate_linear_terms
from pmhmc.symbolic.symbols import Expression, indices_of
from pmhmc.symbolic.zeros import slope_of

# Running products are renormalised before they can leave the range of a double: after this many
# factors near 1, or this many that hold two exponentials of at most _LARGEST_EXPONENT each.
_SMALL_FACTORS, _LARGE_FACTORS, _LARGEST_EXPONENT = 256, 8, 40.0
_ARRAYS = (
    "columns present predictors row_terms latents gradient predictor_gradient predictor_slopes"
)
_RENORMALISE = [
    "above /= below",
    "total += exponent(above) * math.log(2.0)",
    "above, below = mantissa(above), spread(1.0)",
]


def _added(place: str, expression: Expression) -> Output:
    return f"{place} += where(here, {{}}, 0.0)", expression


def _stored(place: str, expression: Expression) -> Output:
    return f"{place} = where(here, {{}}, 0.0)", expression


class RowCode:
    def __init__(self, density: Expression, dimension: int, n_predictors: int) -> None:
        self._latents = [latent(d) for d in range(dimension)]
        self._scalars, self._n_predictors = indices_of("v", density), n_predictors
        self._shared, multiples, self._varying = separate_linear_terms(density, self._latents)
        self._multiples = {x: m for x, m in zip(self._latents, multiples, strict=True) if m != 0}

        slopes = self._slopes(self._varying)
        self._split = SplitExponentials([self._varying, *(slope for _, slope in slopes)])
        if product_form(self._split.rewritten(self._varying)).n_factors > _LARGE_FACTORS:
            self._split = SplitExponentials([])
        self.n_row_terms = len(self._split.by_row)

    def _predictors(self) -> list[tuple[str, Expression]]:
        count = self._n_predictors
        return [(f"r * {count} + {e}", predictor(e)) for e in range(count)]

    def _summed(self) -> list[tuple[str, Expression]]:
        """Return the symbols whose slopes are summed over rows, each with the place of its sum."""
        latents = [(f"latent_slopes[{d}, i]", x) for d, x in enumerate(self._latents)]
        return latents + [(f"scalar_slopes[{s}, i]", value(j)) for s, j in enumerate(self._scalars)]

    def _slopes(self, density: Expression) -> list[Output]:
        stored = [
            _stored(f"predictor_slopes[i, {place}]", slope_of(density, eta))
            for place, eta in self._predictors()
        ]
        return stored + [
            _added(f"by_{symbol}", slope_of(density, symbol)) for _, symbol in self._summed()
        ]

    def _row_loop(self, outputs: list[Output], prefix: str, ending: list[str]) -> list[str]:
        expressions = [sympy.sympify(expression) for _, expression in outputs]
        lines = ["here = present[first + r]"]
        lines += [f"c{j} = columns[first + r, {j}]" for j in indices_of("c", *expressions)]
        lines += [f"{eta} = predictors[{place}]" for place, eta in self._predictors()]
        lines += [
            f"r{j} = row_terms[r * {self.n_row_terms} + {j}]" for j in indices_of("r", *expressions)
        ]
        return block("for r in range(count):", lines + statements(outputs, prefix) + ending)

    def _once_a_row(self, with_slopes: bool) -> list[str]:
        shared = self._shared
        outputs = [_added("shared", shared)]
        outputs += [_added(f"per_{x}", multiple) for x, multiple in self._multiples.items()]
        if with_slopes:
            for j in indices_of("v", shared):
                outputs.append(_added(f"gradient[{j}]", slope_of(shared, value(j))))
            for place, eta in self._predictors():
                outputs.append(_stored(f"predictor_gradient[{place}]", slope_of(shared, eta)))
        for j, exponent in enumerate(self._split.by_row):
            outputs.append(("largest = maximum(largest, {})", exponent))
            outputs.append((f"row_terms[r * {self.n_row_terms} + {j}] = exp({{}})", exponent))
        sums = ["shared", "largest", *(f"per_{x}" for x in self._multiples)]
        return [f"{name} = spread(0.0)" for name in sums] + self._row_loop(outputs, "a", [])

    def _particle_loop(self, lines: list[str]) -> list[str]:
        loads = [f"x{d} = latents[{d}, i]" for d in range(len(self._latents))]
        return block("for i in range(latents.shape[1]):", loads + lines)

    def _each_particle(self, with_slopes: bool, split: SplitExponentials) -> list[str]:
        form = product_form(split.rewritten(self._varying))
        outputs = [_added("total", form.rest)] if form.rest != 0 else []
        for reduce, factors in (("", form.bounded), ("mantissa", form.unbounded)):
            for factor, power in factors:
                product = "above" if power > 0 else "below"
                outputs += [(f"{product} *= where(here, {reduce}({{}}), 1.0)", factor)] * abs(power)
        outputs += [
            (f"total += where(here, exponent({{}}) * ({power} * math.log(2.0)), 0.0)", factor)
            for factor, power in form.unbounded
        ]
        if with_slopes:
            slopes = self._slopes(self._varying)
            outputs += [(statement, split.rewritten(slope)) for statement, slope in slopes]

        now_and_then, at_the_end = [], []
        if form.n_factors:
            limit = _LARGE_FACTORS if split.by_row else _SMALL_FACTORS
            rows = max(1, limit >> (form.n_factors - 1).bit_length())
            now_and_then = block(f"if (r + 1) & {rows - 1} == 0:", _RENORMALISE)
            at_the_end = _RENORMALISE if split.by_row else ["above /= below"]
        sums = self._summed() if with_slopes else []
        exponentials = [(f"{p} = exp({{}})", exponent) for exponent, p in split.by_particle.items()]
        return self._particle_loop(
            [
                *statements(exponentials, "b"),
                "total, above, below = shared, spread(1.0), spread(1.0)",
                *(f"total += per_{x} * {x}" for x in self._multiples),
                *(f"by_{s} = spread({f'per_{s}' if s in self._multiples else 0})" for _, s in sums),
                *self._row_loop(outputs, "d" if split.by_row else "e", now_and_then),
                *at_the_end,
                "log_densities[i], factors[i] = total, above",
                *(f"{place} = by_{symbol}" for place, symbol in sums),
            ]
        )

    def source(self, name: str, with_slopes: bool) -> str:
        arrays = [*_ARRAYS.split(), "log_densities", "factors", "latent_slopes", "scalar_slopes"]
        lines = [f"{array} = rows.{array}" for array in arrays]
        lines += ["first = rows.starts[block]", "count = rows.starts[block + 1] - first"]
        lines += [f"v{j} = spread(rows.values[{j}])" for j in self._scalars]
        lines += self._once_a_row(with_slopes)
        if self._split.by_row:
            checks = [("largest = maximum(largest, {})", b) for b in self._split.by_particle]
            lines += self._particle_loop(statements(checks, "f"))
            fast = [*self._each_particle(with_slopes, self._split), "return 0.0"]
            lines += block(f"if not any_lane(less({_LARGEST_EXPONENT}, largest)):", fast)
        lines += self._each_particle(with_slopes, SplitExponentials([]))
        return routine(name, "rows: Rows, block: int", lines)
