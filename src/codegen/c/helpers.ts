/**
 * The vector operations that C has no operator for, as small inline functions. Each has a form in plain C, and most a
 * quicker one for the machine's own architecture. Those use builtins and one-line assembly that GCC and Clang share,
 * since the intrinsics' headers would take longer to compile than the kernel.
 */
import { LANE_BYTES, type LaneType } from '../cpu/code.js';
import type { MachineName } from '../cpu/machine.js';

/** A type of vector. Integer lanes are unsigned, so that they wrap. */
export interface Vector {
  readonly lane: LaneType;
  readonly bytes: number;
}

export const SCALARS: Readonly<Record<LaneType, string>> = {
  f32: 'float',
  f64: 'double',
  i32: 'uint32_t',
  i64: 'uint64_t',
};

export const lanesOf = ({ lane, bytes }: Vector): number => bytes / LANE_BYTES[lane];
export const typeName = (vector: Vector): string => `${vector.lane.replace('i', 'u')}x${lanesOf(vector)}`;

/** What a helper is written for. */
interface Setting {
  readonly machine: MachineName;
  readonly vector: Vector;
  /** The names of its vector type, of the integers as wide, of its lane, and of signed 32-bit lanes. */
  readonly V: string;
  readonly U: string;
  readonly S: string;
  readonly I: string;
  readonly lanes: number;
  /** The name of the vector of these lanes and this width. */
  of(lane: LaneType): string;
}

interface Helper {
  readonly result: string;
  readonly params: string;
  readonly portable: string;
  readonly native?: string;
}

const eachLane = ({ V, lanes }: Setting, value: string, count = String(lanes), type = V): string =>
  `${type} r = {0}; for (int i = 0; i < ${count}; i++) r[i] = ${value}; return r;`;

/** An x86 instruction on registers, from its SSE name. `extra` is an immediate or a second source. */
function x86({ machine, V }: Setting, name: string, inputs: string, operands: string): string {
  const isVex = machine !== 'sse';
  return `${V} r; __asm__("${isVex ? 'v' : ''}${name} ${operands}" : "=${isVex ? 'v' : 'x'}"(r) : ${inputs}); return r;`;
}

const x86Suffix = ({ vector }: Setting): string => (vector.lane === 'f32' ? 'ps' : 'pd');
const x86Register = ({ machine }: Setting): string => (machine === 'sse' ? '"x"' : '"v"');
const armShape = ({ vector }: Setting): string => (vector.lane === 'f32' ? '4s' : '2d');

function unary(builtin: string, arm: string, roundingMode?: number): (setting: Setting) => Helper {
  return (setting) => {
    const { V, vector, machine } = setting;
    const name = roundingMode === undefined ? 'sqrt' : machine === 'avx512' ? 'rndscale' : 'round';
    const operands = `${roundingMode === undefined ? '' : `$${roundingMode}, `}%1, %0`;
    const shape = armShape(setting);
    return {
      result: V,
      params: `${V} a`,
      portable: eachLane(setting, `__builtin_${builtin}${vector.lane === 'f32' ? 'f' : ''}(a[i])`),
      native:
        machine === 'neon'
          ? `${V} r; __asm__("${arm} %0.${shape}, %1.${shape}" : "=w"(r) : "w"(a)); return r;`
          : x86(setting, name + x86Suffix(setting), `${x86Register(setting)}(a)`, operands),
    };
  };
}

/** x86 gives its second source unless the first wins the comparison. */
function extreme(name: 'min' | 'max', bWins: string): (setting: Setting) => Helper {
  return (setting) => {
    const { V, U, machine } = setting;
    const instruction = name + x86Suffix(setting);
    const sse = x86(setting, instruction, '"0"(b), "x"(a)', '%2, %0');
    const avx = x86(setting, instruction, '"v"(b), "v"(a)', '%2, %1, %0');
    return {
      result: V,
      params: `${V} a, ${V} b`,
      portable: `${U} m = (${U})(${bWins}); return (${V})((m & (${U})b) | (~m & (${U})a));`,
      native: machine === 'neon' ? undefined : machine === 'sse' ? sse : avx,
    };
  };
}

function multiplyAdd(setting: Setting): Helper {
  const { V, machine, vector } = setting;
  const shape = armShape(setting);
  const builtin = `__builtin_ia32_vfmadd${x86Suffix(setting)}`;
  const calls: Record<number, string> = { 16: '(a, b, c)', 32: '256(a, b, c)', 64: '512_mask(a, b, c, -1, 4)' };
  const onX86 = ['#if HAS_ELEMENTWISE_FMA', 'return __builtin_elementwise_fma(a, b, c);', '#else'];
  return {
    result: V,
    params: `${V} a, ${V} b, ${V} c`,
    portable: 'return a * b + c;',
    native:
      machine === 'neon'
        ? `__asm__("fmla %0.${shape}, %1.${shape}, %2.${shape}" : "+w"(c) : "w"(a), "w"(b)); return c;`
        : [...onX86, `return ${builtin}${calls[vector.bytes]};`, '#endif'].join('\n'),
  };
}

/** The mask of AVX-512 for the first `n` lanes, in 32-bit words. */
const wordMask = ({ vector }: Setting): string => `(1u << n * ${LANE_BYTES[vector.lane] / 4}) - 1`;

function loadPart(setting: Setting): Helper {
  const { V, S, I, machine, vector, lanes, of } = setting;
  const words = Array.from({ length: vector.bytes / 4 }, (_, at) => Math.floor((at * 4) / LANE_BYTES[vector.lane]));
  const natives: Partial<Record<MachineName, string>> = {
    avx512: `return (${V})__builtin_ia32_loadups${8 * vector.bytes}_mask((const void *)p, (${of('f32')}){0}, ${wordMask(setting)});`,
    avx2: `return (${V})__builtin_ia32_maskloadps${vector.bytes === 32 ? 256 : ''}((const void *)p, (${I}){${words.join(', ')}} < n);`,
  };
  const values = Array.from({ length: lanes - 1 }, (_, at) => `n > ${at} ? AT(${S}, p)[${at}] : 0`);
  return {
    result: V,
    params: 'const char *p, int n',
    portable: `return (${V}){${values.join(', ')}};`,
    native: natives[machine],
  };
}

function storePart(setting: Setting): Helper {
  const { V, S, machine, vector, of } = setting;
  const masked = `__builtin_ia32_storeups${8 * vector.bytes}_mask((void *)p, (${of('f32')})a, ${wordMask(setting)});`;
  return {
    result: 'void',
    params: `char *p, ${V} a, int n`,
    portable: `__builtin_memcpy(p, &a, n * sizeof(${S}));`,
    native: machine === 'avx512' ? masked : undefined,
  };
}

/** Reads `n` narrow elements. A part of a vector goes through a copy, so that nothing past it is read. */
function widening(bytes: number, onX86: string, onArm: string, portable: (setting: Setting) => string) {
  return (setting: Setting): Helper => {
    const { V, lanes, machine } = setting;
    const size = lanes * bytes;
    const padded = `char part[${size}] = {0}; if (n < ${lanes}) p = __builtin_memcpy(part, p, n * ${bytes});`;
    const source = `*(const char (*)[${size}])p`;
    const arm = `${V} r; __asm__("ldr %${size === 4 ? 's' : 'd'}0, %1; ${onArm}" : "=w"(r) : "Q"(${source})); return r;`;
    const native = machine === 'neon' ? arm : x86(setting, onX86, `"m"(${source})`, '%1, %0');
    return { result: V, params: 'const char *p, int n', portable: portable(setting), native: `${padded}\n${native}` };
  };
}

/** The value of the bits `h` of an f16, for other architectures. */
const HALF =
  '(h & 0x8000 ? -1 : 1) * (e == 31 ? (m ? __builtin_nanf("") : __builtin_inff()) : e ? (1024 + m) * 0x1p-25f * (1 << e) : m * 0x1p-24f)';

const halvesOf = ({ V }: Setting): string =>
  `${V} r = {0}; for (int i = 0; i < n; i++) { int h = AT(uint16_t, p)[i], e = h >> 10 & 31, m = h & 1023; r[i] = ${HALF}; } return r;`;

/** Splits a vector into halves, or joins them. Compilers keep this in registers. */
const halves = (whole: string, lane: string, bytes: number): string =>
  `typedef ${lane} half __attribute__((vector_size(${bytes / 2}))); union { ${whole} whole; half halves[2]; } u`;

function promote(half: number): (setting: Setting) => Helper {
  return ({ V, vector, of }) => ({
    result: V,
    params: `${of('f32')} a`,
    portable: `${halves(of('f32'), 'float', vector.bytes)} = {a};\nreturn __builtin_convertvector(u.halves[${half}], ${V});`,
  });
}

function toInteger(setting: Setting): Helper {
  const { V, of } = setting;
  const value = 'a[i] >= 0x1p31 ? INT32_MAX : a[i] > -0x1p31 ? (int32_t)a[i] : a[i] < 0 ? INT32_MIN : 0';
  return { result: of('i32'), params: `${V} a`, portable: eachLane(setting, value, undefined, of('i32')) };
}

function anyTrue({ V, vector, of }: Setting): Helper {
  const words = Array.from({ length: vector.bytes / 8 }, (_, at) => `w[${at}]`);
  return {
    result: 'int',
    params: `${V} a`,
    portable: `${of('i64')} w = (${of('i64')})a; return (${words.join(' | ')}) != 0;`,
  };
}

/** Subtracting zero, unlike adding it, keeps the sign of a zero. */
const splat = ({ V }: Setting, value: string): string => `return ${value} - (${V}){0};`;

const HELPERS = {
  load: ({ V }) => ({
    result: V,
    params: 'const char *p',
    portable: `${V} r; __builtin_memcpy(&r, p, sizeof r); return r;`,
  }),
  store: ({ V }) => ({ result: 'void', params: `char *p, ${V} a`, portable: '__builtin_memcpy(p, &a, sizeof a);' }),
  load_part: loadPart,
  store_part: storePart,
  load_splat: (setting) => ({
    result: setting.V,
    params: 'const char *p',
    portable: splat(setting, `*AT(${setting.S}, p)`),
  }),
  splat: (setting) => ({ result: setting.V, params: `${setting.S} a`, portable: splat(setting, 'a') }),
  with_lane: ({ V, S }) => ({
    result: V,
    params: `${V} a, int lane, ${S} value`,
    portable: 'a[lane] = value; return a;',
  }),
  load_i8: widening(1, 'pmovsxbd', 'sxtl %0.8h, %0.8b; sxtl %0.4s, %0.4h', (s) => eachLane(s, 'AT(int8_t, p)[i]', 'n')),
  load_i16: widening(2, 'pmovsxwd', 'sxtl %0.4s, %0.4h', (s) => eachLane(s, 'AT(int16_t, p)[i]', 'n')),
  load_f16: widening(2, 'cvtph2ps', 'fcvtl %0.4s, %0.4h', halvesOf),
  fma: multiplyAdd,
  sqrt: unary('sqrt', 'fsqrt'),
  round: unary('rint', 'frintn', 8),
  floor: unary('floor', 'frintm', 9),
  ceil: unary('ceil', 'frintp', 10),
  min: extreme('min', 'b < a'),
  max: extreme('max', 'a < b'),
  abs: ({ V, U }) => ({ result: V, params: `${V} a`, portable: `return (${V})((${U})a & ~(${U})-(${V}){0});` }),
  select: ({ V, U }) => ({
    result: V,
    params: `${V} a, ${V} b, ${U} mask`,
    portable: `return (${V})((mask & (${U})a) | (~mask & (${U})b));`,
  }),
  any_true: anyTrue,
  shift_signed: ({ V, I }) => ({ result: V, params: `${V} a, int n`, portable: `return (${V})((${I})a >> n);` }),
  to_integer: toInteger,
  from_integer: ({ V, I, vector, of }) => ({
    result: V,
    params: `${of('i32')} a`,
    portable:
      vector.lane === 'f32'
        ? `return __builtin_convertvector((${I})a, ${V});`
        : `${halves(of('i32'), 'int32_t', vector.bytes)} = {a};\nreturn __builtin_convertvector(u.halves[0], ${V});`,
  }),
  promote_low: promote(0),
  promote_high: promote(1),
  demote_pair: ({ V, vector, of }) => ({
    result: V,
    params: `${of('f64')} a, ${of('f64')} b`,
    portable: `${halves(V, 'float', vector.bytes)} = {.halves = {__builtin_convertvector(a, half), __builtin_convertvector(b, half)}};\nreturn u.whole;`,
  }),
} satisfies Record<string, (setting: Setting) => Helper>;

export type HelperName = keyof typeof HELPERS;

const indented = (body: string): string => body.replace(/^(?!#)/gm, '  ');

/** The definition of one helper. `NATIVE` is true on the machine's own architecture. */
export function defineHelper(name: HelperName, vector: Vector, machine: MachineName): string {
  const of = (lane: LaneType): string => typeName({ lane, bytes: vector.bytes });
  const V = typeName(vector);
  const U = of(LANE_BYTES[vector.lane] === 4 ? 'i32' : 'i64');
  const setting = {
    machine,
    vector,
    V,
    U,
    S: SCALARS[vector.lane],
    I: `i32x${vector.bytes / 4}`,
    lanes: lanesOf(vector),
    of,
  };
  const { result, params, portable, native }: Helper = HELPERS[name](setting);
  const body = native ? `#if NATIVE\n${native}\n#else\n${portable}\n#endif` : portable;
  return `HELPER ${result} ${name}_${V}(${params}) {\n${indented(body)}\n}`;
}

/** The types of one width. */
export function defineTypes(bytes: number): string {
  const types = (Object.keys(SCALARS) as LaneType[]).map((lane) => [SCALARS[lane], typeName({ lane, bytes })]);
  return [...types, ['int32_t', `i32x${bytes / 4}`]]
    .map(([scalar, name]) => `typedef ${scalar} ${name} __attribute__((vector_size(${bytes})));`)
    .join('\n');
}
