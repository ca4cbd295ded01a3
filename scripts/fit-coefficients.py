"""Derives src/codegen/coefficients.ts in 120-digit arithmetic, and prints the error of each fit.

    python3 scripts/fit-coefficients.py && npm run format
"""

import math
import struct
from decimal import Decimal, getcontext
from pathlib import Path

getcontext().prec = 120
ONE = Decimal(1)
GRID_POINTS = 600


def series(term, ratio):
    """Sums a series in which term k is term k - 1 times ratio(k)."""
    total, k = term, 0
    while abs(term) > Decimal("1e-110"):
        k += 1
        term *= ratio(k)
        total += term
    return total


PI = series(Decimal(2), lambda k: Decimal(k) / (2 * k + 1))
LN2 = Decimal(2).ln()


def horner(coefficients, x):
    total = 0
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def solve(rows):
    """Gauss-Jordan elimination of an augmented matrix."""
    for i in range(len(rows)):
        rows[i:] = sorted(rows[i:], key=lambda row: -abs(row[i]))
        pivot = [value / rows[i][i] for value in rows[i]]
        rows = [pivot if j == i else [a - row[i] * b for a, b in zip(row, pivot)] for j, row in enumerate(rows)]
    return [row[-1] for row in rows]


def alternating_peaks(errors, count):
    peaks = []
    for at, error in enumerate(errors):
        if not peaks or (error > 0) != (errors[peaks[-1]] > 0):
            peaks.append(at)
        elif abs(error) > abs(errors[peaks[-1]]):
            peaks[-1] = at
    while len(peaks) > count:
        peaks.pop(0 if abs(errors[peaks[0]]) < abs(errors[peaks[-1]]) else -1)
    return peaks


def remez(target, low, high, terms):
    """The polynomial of least maximum weighted error, and that error. target(x) gives the value and the weight."""
    angles = (math.pi * (i + 0.5) / GRID_POINTS for i in range(GRID_POINTS))
    grid = [(x, *target(x)) for x in (Decimal(low + (high - low) * (1 - math.cos(a)) / 2) for a in angles)]
    peaks = [int((i + 0.4) * GRID_POINTS / (terms + 1)) for i in range(terms + 1)]
    for _ in range(100):
        points = enumerate(grid[at] for at in peaks)
        rows = [[x**k for k in range(terms)] + [(-1) ** i / weight, value] for i, (x, value, weight) in points]
        coefficients = solve(rows)[:-1]
        errors = [(horner(coefficients, x) - value) * weight for x, value, weight in grid]
        previous, peaks = peaks, alternating_peaks(errors, terms + 1)
        if peaks == previous:
            return coefficients, max(map(abs, errors))
    raise ArithmeticError("the exchange did not converge")


def rational_remez(target, high, terms):
    """P / Q of least maximum relative error from 0 to `high`, and that error. Q has one term more than P, and Q(0) = 1."""
    # The errors of a function that flattens out alternate ever more slowly, so the grid thins out as x grows.
    shares = ((1 - math.cos(math.pi * i / (GRID_POINTS - 1))) / 2 * high / (high + 3) for i in range(GRID_POINTS))
    grid = [(x, target(x)) for x in (Decimal(3 * share / (1 - share) + 1e-30) for share in shares)]
    peaks = [i * (GRID_POINTS - 1) // (2 * terms) for i in range(2 * terms + 1)]
    denominator = [ONE]
    for _ in range(100):
        # The error is multiplied by Q, which is taken from the round before to keep the equations linear.
        for _ in range(8):
            rows = [
                [x**k for k in range(terms)]
                + [-value * x ** (k + 1) for k in range(terms)]
                + [(-1) ** i * value * horner(denominator, x), value]
                for i, (x, value) in enumerate(grid[at] for at in peaks)
            ]
            solution = solve(rows)
            numerator, denominator = solution[:terms], [ONE, *solution[terms:-1]]
        errors = [horner(numerator, x) / horner(denominator, x) / value - 1 for x, value in grid]
        previous, peaks = peaks, alternating_peaks(errors, 2 * terms + 1)
        if peaks == previous:
            return numerator, denominator, max(map(abs, errors))
    raise ArithmeticError("the exchange did not converge")


# Each weight turns an error in the polynomial into the relative error of the function that is built on it.


def exp(r):
    return (r.exp() - 1) / r, abs(r) / r.exp()


def expm1(r):
    return (r.exp() - 1 - r) / r**2, r**2 / abs(r.exp() - 1)


def log(z):
    s = z.sqrt()
    value = ((1 + s) / (1 - s)).ln() / s
    return (value - 2) / z, z / value


def sin(z):
    value = series(ONE, lambda k: -z / (2 * k * (2 * k + 1)))
    return (value - 1) / z, z / value


def cos(z):
    value = series(ONE, lambda k: -z / (2 * k * (2 * k - 1)))
    return (value - 1) / z, z / value


def erf(z):
    x = z.sqrt()
    value = series(2 * x / PI.sqrt(), lambda k: 2 * z / (2 * k + 1)) / z.exp()
    g = value / (1 - value**2).sqrt()
    return g / x - 1, x / (g * (1 + g**2))


def scaled_erfc(x):
    if x < 6:
        return (x * x).exp() - series(2 * x / PI.sqrt(), lambda k: 2 * x * x / (2 * k + 1))
    denominator = x
    for k in range(400, 0, -1):
        denominator = x + Decimal(k) / 2 / denominator
    return 1 / (PI.sqrt() * denominator)


def split(value, bits, count):
    """Parts of at most `bits` significant bits each, followed by what remains."""
    parts = []
    for _ in range(count):
        unit = Decimal(2) ** (math.frexp(value)[1] - bits)
        parts.append(value // unit * unit)
        value -= parts[-1]
    return [*parts, value]


def to_f32(value):
    return struct.unpack("f", struct.pack("f", value))[0]


def literal(value, dtype):
    """The shortest text that reads back as the value rounded to this type."""
    if dtype == "f64":
        return repr(float(value))
    candidates = (float(f"{to_f32(value):.{digits}g}") for digits in range(1, 10))
    return repr(next(short for short in candidates if to_f32(short) == to_f32(value)))


def array(values, dtype):
    return f"[{', '.join(literal(value, dtype) for value in values)}]"


def table(name, comment, f32, f64):
    return f"/** {comment} */\nexport const {name} = {{\nf32: {array(f32, 'f32')},\nf64: {array(f64, 'f64')} }};\n"


def fit(target, comment, f32, f64):
    """Takes the interval and the number of terms for each type."""
    (single, single_error), (double, double_error) = remez(target, *f32), remez(target, *f64)
    print(f"{target.__name__:6} f32 {single_error:.1e}  f64 {double_error:.1e}")
    return table(target.__name__.upper(), comment, single, double)


def fit_erfc():
    single, double = rational_remez(scaled_erfc, 10.2, 4), rational_remez(scaled_erfc, 27.3, 10)
    print(f"erfc   f32 {single[2]:.1e}  f64 {double[2]:.1e}")
    numerator = table("ERFC_NUMERATOR", "erfc(x) = exp(-x²) P(x) / Q(x), for x >= 0. This is P.", single[0], double[0])
    return numerator + "\n" + table("ERFC_DENOMINATOR", "The Q of erfc.", single[1], double[1])


def main():
    r, s2, angle2 = 0.3467, 0.02944, 0.618  # ln(2) / 2, (3 - sqrt(8))^2 and (pi / 4)^2, with room for rounding
    sections = [
        "// Generated by scripts/fit-coefficients.py. Polynomials are minimax fits, constant term first.\n"
        "// biome-ignore-all lint/suspicious/noApproximativeNumericConstant: the exact bits matter\n",
        fit(exp, "exp(r) = 1 + r P(r), for |r| <= ln(2) / 2.", (-r, r, 5), (-r, r, 11)),
        fit(expm1, "expm1(r) = r + r² P(r), for |r| <= ln(2) / 2.", (-r, r, 5), (-r, r, 11)),
        fit(log, "log((1 + s) / (1 - s)) = 2s + s³ P(s²), for |s| <= 3 - √8.", (0, s2, 3), (0, s2, 7)),
        fit(sin, "sin(r) = r + r³ P(r²), for |r| <= π / 4.", (0, angle2, 3), (0, angle2, 6)),
        fit(cos, "cos(r) = 1 + r² P(r²), for |r| <= π / 4.", (0, angle2, 4), (0, angle2, 7)),
        fit(erf, "erf(x) = g / √(1 + g²), where g = x + x P(x²).", (0, 13, 9), (0, 33, 28)),
        fit_erfc(),
        table("LN2", "Parts of ln(2). The first times any exponent is exact.", split(LN2, 16, 1), split(LN2, 42, 1)),
        table(
            "HALF_PI",
            "Parts of π / 2. All but the last, times an integer below 2^12 (f32) or 2^20 (f64), are exact.",
            split(PI / 2, 12, 3),
            split(PI / 2, 33, 3),
        ),
        "/** 2 / π in parts of 26 bits. */\n" f"export const TWO_OVER_PI = {array(split(2 / PI, 26, 8)[:-1], 'f64')};\n",
    ]
    path = Path(__file__).parent.parent / "src/codegen/coefficients.ts"
    path.write_text("\n".join(sections), encoding="utf-8")


if __name__ == "__main__":
    main()
