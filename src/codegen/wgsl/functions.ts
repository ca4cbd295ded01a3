/**
 * The elementwise primitives in WGSL. Its built-ins promise little: `sin` an absolute error of 2^-11 near zero and
 * nothing further out, `tanh` NaN once `exp` overflows, `pow` nothing for a negative base, and none of them anything for
 * NaN. So most are written out here.
 *
 * A shader compiler may also assume that no value is NaN and no constant infinite, that `x * 0` is 0, and that sums and
 * products can be regrouped. So NaN is found by its bits, and zero, infinity and NaN are read from the uniform `launch`.
 */
import { HASH_FACTORS, type MapOp } from '../../ir/elementwise.js';
import { COS, ERF, ERFC_DENOMINATOR, ERFC_NUMERATOR, EXPM1, HALF_PI, LOG, SIN, TWO_OVER_PI } from '../coefficients.js';

/** A finite f32. */
export function floatLiteral(value: number): string {
  let digits = 1;
  while (Math.fround(Number(value.toPrecision(digits))) !== Math.fround(value)) digits++;
  // Near the largest f32 a short decimal can exceed it, which is an error however it would round.
  const text = Object.is(value, -0) ? '-0' : String(Math.abs(value) > 3e38 ? value : Number(value.toPrecision(digits)));
  return `${text}${/[.e]/.test(text) ? '' : '.0'}f`;
}

/** Any f32. */
export function numberLiteral(value: number): string {
  const rounded = Math.fround(value);
  if (Object.is(rounded, 0)) return 'launch.zero';
  if (Number.isFinite(rounded)) return floatLiteral(rounded).replace(/^-.*/, '($&)');
  return Number.isNaN(value) ? 'launch.nan' : value > 0 ? 'launch.infinity' : '(-launch.infinity)';
}

function horner(x: string, [first, ...rest]: readonly number[]): string {
  return rest.length === 0 ? floatLiteral(first) : `${floatLiteral(first)} + ${x} * (${horner(x, rest)})`;
}

/** 2/π in base 256, after two bytes of zeros. */
function twoOverPiBytes(): number[] {
  const bits = TWO_OVER_PI.reduce((sum, part) => sum + BigInt(Math.floor(part * 2 ** 208)), 0n);
  return Array.from({ length: 28 }, (_, at) => Number((bits >> BigInt(8 * (27 - at))) & 255n));
}

const unary = (body: string): string => `(x: f32) -> f32 {\n  ${body}\n}`;
const binary = (body: string): string => `(x: f32, y: f32) -> f32 {\n  ${body}\n}`;
const comparison = (operator: string): string =>
  binary(`return select(0.0, 1.0, (x ${operator} y) & !isNotANumber(x) & !isNotANumber(y));`);

/** By name. None ends in an underscore and digits, as the names made from users' do. */
const HELPERS: Readonly<Record<string, string>> = {
  // The identity, which a compiler cannot see through. It must work x out as written before it goes on.
  rounded: unary('return bitcast<f32>(bitcast<u32>(x) ^ bitcast<u32>(launch.zero));'),
  equal: comparison('=='),
  notEqual: binary('return 1.0 - equal(x, y);'),
  less: comparison('<'),
  lessEqual: comparison('<='),
  sixBits: `(low: u32, high: u32, first: u32) -> f32 {
  let bits = ((low >> first) | ((high << 1u) << (31u - first))) & 63u;
  return f32(i32(bits ^ 32u) - 32);
}`,
  isNotANumber: '(x: f32) -> bool {\n  return (bitcast<u32>(x) & 0x7fffffffu) > 0x7f800000u;\n}',
  isFinite: '(x: f32) -> bool {\n  return (bitcast<u32>(x) & 0x7fffffffu) < 0x7f800000u;\n}',
  modulo: '(x: i32, n: i32) -> i32 {\n  return select(x % n, (n - (-x) % n) % n, x < 0);\n}',
  // A division by zero gives what the cast of an infinity or of NaN does.
  floorDivide: `(x: i32, y: i32) -> i32 {
  if (y == 0) { return select(sign(x) * 2147483647, -2147483647 - 1, x < 0); }
  let quotient = x / y;
  return quotient - i32(quotient * y != x && (x < 0) != (y < 0));
}`,
  floorDivideFour: `(x: vec4i, y: vec4i) -> vec4i {
  return vec4i(${[...'xyzw'].map((lane) => `floorDivide(x.${lane}, y.${lane})`).join(', ')});
}`,
  toInteger: `(x: f32) -> i32 {
  if (isNotANumber(x)) { return 0; }
  return select(i32(clamp(x, -2147483648.0, 2147483520.0)), 2147483647, x >= 2147483648.0);
}`,
  // `||` would be a branch, and an unrolled reduction has hundreds of these.
  maximum: binary('return select(max(x, y), x + y, isNotANumber(x) | isNotANumber(y));'),
  minimum: binary('return select(min(x, y), x + y, isNotANumber(x) | isNotANumber(y));'),
  relu: unary('return select(max(x, 0.0), x, isNotANumber(x));'),
  signum: unary('return select(sign(x), x, isNotANumber(x));'),
  exponential: unary('return select(exp(x), x, isNotANumber(x));'),
  sigmoid: unary('let e = exponential(-abs(x));\n  return select(e, 1.0, x >= 0.0) / (1.0 + e);'),
  expm1: unary(`return select(exponential(x) - 1.0, x + x * x * (${horner('x', EXPM1.f32)}), abs(x) < 0.3465);`),
  logarithm: unary(`if (isNotANumber(x) || x < 0.0) { return launch.nan; }
  if (x == 0.0) { return -launch.infinity; }
  let s = (x - 1.0) / (x + 1.0);
  let z = s * s;
  return select(log(x), 2.0 * s + s * z * (${horner('z', LOG.f32)}), x > 0.71 && x < 1.41);`),
  log1p: unary(`let s = x / (x + 2.0);
  let z = s * s;
  return select(logarithm(1.0 + x), 2.0 * s + s * z * (${horner('z', LOG.f32)}), x > -0.29 && x < 0.41);`),
  saturated: binary('return select(clamp(x, -y, y), x, isNotANumber(x));'),
  hyperbolicTangent: unary(
    'let e = expm1(2.0 * saturated(x, 9.0));\n  return select(e / (e + 2.0), sign(x), abs(x) > 9.0);',
  ),
  erf: unary(`let t = saturated(x, 4.0);
  let z = t * t;
  let g = t + t * (${horner('z', ERF.f32)});
  return select(g * inverseSqrt(1.0 + g * g), sign(x), abs(x) > 4.0);`),
  erfc: unary(`let t = abs(saturated(x, 64.0));
  let tail = (${horner('t', ERFC_NUMERATOR.f32)}) / (${horner('t', ERFC_DENOMINATOR.f32)}) * exp(-t * t);
  return select(tail, 2.0 - tail, x < 0.0);`),
  binade: unary('return select(bitcast<f32>(bitcast<u32>(x) & 0x7f800000u), x, isNotANumber(x));'),
  gelu: unary('return select(x * (0.5 * erfc(x * -0.70710678)), 0.0, x < -64.0);'),
  // For a large x, the quarter turns modulo 4 and the angle left over. It multiplies the significand, a byte at a time,
  // by those 96 bits of 2/π that give neither whole turns nor too little to matter.
  quarterTurns: `(x: f32) -> vec2f {
  var table = array(${twoOverPiBytes()
    .map((byte) => `${byte}u`)
    .join(', ')});
  let bits = bitcast<u32>(abs(x));
  let significand = (bits & 0x7fffffu) | 0x800000u;
  var carry = 0u;
  var high = 0u;
  var low = 0u;
  for (var byte = 0u; byte < 12u; byte++) {
    let start = (bits >> 23u) - 48u - 8u * byte;
    let pair = (table[start / 8u] << 8u) | table[start / 8u + 1u];
    let product = significand * ((pair >> (8u - start % 8u)) & 255u) + carry;
    low = (low >> 8u) | (high << 24u);
    high = (high >> 8u) | (product << 24u);
    carry = product >> 8u;
  }
  let turns = (high + 0x20000000u) >> 30u;
  let rest = f32(bitcast<i32>(high - (turns << 30u) + (low >> 31u))) + f32(bitcast<i32>(low)) * ${floatLiteral(2 ** -32)};
  return sign(x) * vec2f(f32(turns), rest * ${floatLiteral(Math.PI * 2 ** -31)});
}`,
  // The sine of x plus y quarter turns.
  wave: binary(`if (!isFinite(x)) { return launch.nan; }
  var n = round(x * ${floatLiteral(2 / Math.PI)});
  var r = ${HALF_PI.f32.reduce((rest, piece) => `rounded(fma(n, ${floatLiteral(-piece)}, ${rest}))`, 'x')};
  if (abs(x) > 4096.0) {
    let reduced = quarterTurns(x);
    n = reduced.x;
    r = reduced.y;
  }
  let z = r * r;
  let quarter = i32(n + y);
  let value = select(r + r * z * (${horner('z', SIN.f32)}), 1.0 + z * (${horner('z', COS.f32)}), (quarter & 1) == 1);
  return select(value, -value, (quarter & 2) == 2);`),
  hash: binary(`let key = bitcast<u32>(y);
  var bits = bitcast<u32>(x) ^ ((key ^ (key >> 15u)) * ${HASH_FACTORS[0]}u);
  ${HASH_FACTORS.map((factor) => `bits = (bits ^ (bits >> 16u)) * ${factor}u;`).join('\n  ')}
  return f32(bits >> 8u) / 16777216.0;`),
  sine: unary('return wave(x, 0.0);'),
  cosine: unary('return wave(x, 1.0);'),
  power: binary(`if (equal(y, 0.0) + equal(x, 1.0) > 0.0) { return 1.0; }
  if (isNotANumber(x) || isNotANumber(y)) { return launch.nan; }
  if (x == 0.0) { return select(launch.infinity, 0.0, y > 0.0); }
  if (x < 0.0 && y != floor(y)) { return launch.nan; }
  let magnitude = exp(y * logarithm(abs(x)));
  return select(magnitude, -magnitude, x < 0.0 && fract(0.5 * y) == 0.5);`),
};

/** The primitives, and `rounded`. */
type ShaderOp = MapOp | 'rounded';

const RENAMED: Partial<Record<ShaderOp, string>> = {
  sign: 'signum',
  exp: 'exponential',
  log: 'logarithm',
  tanh: 'hyperbolicTangent',
  sin: 'sine',
  cos: 'cosine',
  pow: 'power',
};
const OPERATORS: Partial<Record<ShaderOp, string>> = { add: '+', sub: '-', mul: '*', div: '/' };

/** Each argument is a name or a call, of type f32, or of vec4f if `width` is 4. */
export function applyOp(op: ShaderOp, args: readonly string[], width: number): string {
  const [a, b, c] = args;
  if (OPERATORS[op]) return `${a} ${OPERATORS[op]} ${b}`;
  const bits = width > 1 ? 'vec4u' : 'u32';
  if (op === 'where') return `select(${c}, ${b}, (bitcast<${bits}>(${a}) & ${bits}(0x7fffffffu)) != ${bits}(0u))`;
  if (op === 'withGradient' || op === 'withCotangent') return a;
  if (op === 'neg') return `-(${a})`;
  const name = RENAMED[op] ?? op;
  return `${name}${width > 1 && name in HELPERS ? 'Each' : ''}(${args.join(', ')})`;
}

function eachLane(name: string): string {
  const params = HELPERS[name].startsWith('(x: f32, y') ? ['x', 'y'] : ['x'];
  const lanes = [...'xyzw'].map((lane) => `${name}(${params.map((param) => `${param}.${lane}`).join(', ')})`);
  return `(${params.map((param) => `${param}: vec4f`).join(', ')}) -> vec4f {\n  return vec4f(${lanes.join(', ')});\n}`;
}

/** The functions that some code calls, and those that they call. */
export function helpersFor(code: string): string[] {
  const found = new Map<string, string>();
  const visit = (text: string): void => {
    for (const [, called, base] of text.replace(/\/\/.*/g, '').matchAll(/\b(([a-zA-Z0-9]+?)(?:Each)?)\(/g)) {
      if (found.has(called) || !Object.hasOwn(HELPERS, base)) continue;
      const definition = called === base ? HELPERS[base] : eachLane(base);
      visit(definition);
      found.set(called, `fn ${called}${definition}`);
    }
  };
  visit(code);
  return [...found.values()];
}
