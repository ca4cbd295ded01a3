/**
 * A program as a C library of two files: the functions of `generate.ts`, and around them three public ones that check
 * their arguments. All memory is the caller's workspace, which from its first aligned address on holds
 *
 *     | a mark that it is bound | the plan's resident region | its arena |
 */
import { EinloomError } from '../../base/errors.js';
import { sumOf } from '../../base/totals.js';
import { formatBytes } from '../../base/units.js';
import { openReachesOf } from '../../ir/dims.js';
import type { Program } from '../../ir/program.js';
import { signatureOf } from '../../ir/signature.js';
import {
  evaluate,
  formatSize,
  monomials,
  type OpenDim,
  plus,
  polynomial,
  type Size,
  upperBound,
} from '../../ir/size.js';
import { type MachineName, NATIVE_MACHINES } from '../cpu/machine.js';
import { MATH } from '../cpu/math/library.js';
import { type CpuPlan, planCpu } from '../cpu/plan.js';
import { type Buffer, bytesOf } from '../loop-nest.js';
import type { Planner } from '../order/order.js';
import { embed } from './embed.js';
import { type CFunctions, REGION_ALIGNMENT, writeC } from './generate.js';
import { LibraryInterface } from './header.js';
import { comment } from './text.js';

export interface LibraryOptions {
  /** Any text. The names of the functions are made from it. */
  readonly name: string;
  readonly machine: MachineName;
  readonly planner: Planner;
  /** The data of each param, to be held in the library. */
  readonly weights?: readonly ArrayBufferView[];
}

export interface CLibrary {
  /** What its public names begin with. */
  readonly prefix: string;
  readonly header: Uint8Array;
  /** In parts. It repeats the header, and so needs no other file. */
  readonly source: readonly Uint8Array[];
}

/** Linkers place at most 2 GiB of data by default, and compilers need several times its size in memory. */
const MAX_EMBEDDED_BYTES = 2 ** 30;

/** The bits that each x64 machine needs: in ECX of CPUID 1, in EBX of CPUID 7, and in XCR0, which the system sets. */
const X86_BITS: Readonly<Partial<Record<MachineName, { basic: string; extended?: string; saved?: string }>>> = {
  sse: { basic: '0x00080000' },
  avx2: { basic: '0x38001000', extended: '0x00000020', saved: '0x06' },
  avx512: { basic: '0x38001000', extended: '0xc0030020', saved: '0xe6' },
};

function processorCheck(machine: MachineName): string {
  const { basic, extended, saved } = X86_BITS[machine] ?? {};
  const cpuid = (leaf: number): string =>
    `__asm__ volatile("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "a"(${leaf}), "c"(0));`;
  const has = (register: string, bits?: string): string => `if ((${register} & ${bits}) != ${bits}) return 0;`;
  const xgetbv = '__asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));';
  const lines = [
    'uint32_t a, b, c, d;',
    cpuid(1),
    has('c', basic),
    ...(extended ? [xgetbv, has('a', saved), cpuid(7), has('b', extended)] : []),
  ];
  return `/* Whether this processor and its system can run code for ${machine}. */
static int is_supported(void) {
${basic ? `#if NATIVE\n  ${lines.join('\n  ')}\n#endif\n` : ''}  return 1;
}`;
}

const CEIL_LOG2 = `
static int64_t ceil_log2(int64_t size) {
  int64_t bits = 0;
  while (((int64_t)1 << bits) < size) bits++;
  return bits;
}
`;

const absolute = (size: Size): Size =>
  polynomial(monomials(size).map(({ coefficient, dims }) => ({ coefficient: Math.abs(coefficient), dims })));

const list = (items: readonly string[]): string =>
  items.join(', ').length < 80 ? `{${items.join(', ')}}` : `{\n    ${items.join(',\n    ')}\n  }`;

class LibraryWriter {
  /** From the first aligned address. The mark takes one unit, and the resident region has one to spare. */
  private readonly arenaOffset: number;
  /** One unit is for aligning, and one is to spare after the arena. */
  private readonly overhead: number;

  constructor(
    private readonly program: Program,
    private readonly plan: CpuPlan,
    private readonly api: LibraryInterface,
    private readonly functions: CFunctions,
  ) {
    this.arenaOffset = REGION_ALIGNMENT * (Math.ceil(plan.memory.residentBytes / REGION_ALIGNMENT) + 2);
    this.overhead = this.arenaOffset + 2 * REGION_ALIGNMENT;
  }

  /** `bound` are the expressions for the plan's `given` buffers of the binding. */
  text(bound: readonly string[]): string {
    const machine = this.plan.machine.name as MachineName;
    const parts = [
      this.workspace(),
      this.tensorCheck(),
      processorCheck(machine),
      this.sizes(),
      this.bind(bound),
      this.run(),
    ];
    return `\n${parts.join('\n\n')}\n`;
  }

  private format(size: Size): string {
    return formatSize(size, this.api.nameOfDim);
  }

  /** A bound of a dimension in floating point, which cannot overflow. */
  private readonly magnitudeOf = (dim: OpenDim): string => {
    if (!dim.derived) return `magnitude(${this.api.nameOfDim(dim)})`;
    const { of, divisor } = dim.derived;
    return divisor ? `magnitude((${formatSize(of, this.magnitudeOf)}) / ${divisor})` : '64.0';
  };

  private workspace(): string {
    return `/* From its first aligned address on, a workspace holds a mark, what binding keeps, and what only one call needs. */
#define ALIGNMENT ${REGION_ALIGNMENT}
#define RESIDENT_OFFSET ${REGION_ALIGNMENT}
#define ARENA_OFFSET ${this.arenaOffset}

/* The mark of a bound workspace. It differs from one library to the next. */
static char this_library;
#define BOUND (~(uint64_t)(uintptr_t)&this_library)

static char *first_aligned(void *workspace) {
  return (char *)workspace + (-(uintptr_t)workspace & (ALIGNMENT - 1));
}`;
  }

  private tensorCheck(): string {
    const { api } = this;
    return `/* The tensors from \`written\` on get written to. The last is the workspace. */
static int check_tensors(char **tensors, const size_t *bytes, int written, int count) {
  for (int i = 0; i < count; i++) {
    if (!tensors[i] && bytes[i]) return ${api.status('NULL_POINTER')};
    if (!tensors[i]) tensors[i] = tensors[count - 1];
  }
  for (int i = written; i < count; i++) {
    for (int j = 0; j < i; j++) {
      uintptr_t a = (uintptr_t)tensors[i], b = (uintptr_t)tensors[j];
      if (bytes[i] && bytes[j] && (a < b ? b - a < bytes[i] : a - b < bytes[j])) return ${api.status('OVERLAP')};
    }
  }
  return ${api.status('OK')};
}`;
  }

  /** First each dim is bounded, then all the arithmetic on them, and only then is any of it done in integers. */
  private sizes(): string {
    const { api, plan, program } = this;
    const { nonNegativeSizes } = signatureOf(program);
    const bytes = plus(upperBound(plan.memory.runBytes, plan.memory.bindBytes), this.overhead);
    const names = api.dims.map(api.nameOfDim);
    const reaches = openReachesOf(program).filter((size) => !names.includes(this.format(size)));
    const derivations = plan.schedule.dims.flatMap(({ derived }) => derived ?? []);
    const all = [
      bytes,
      ...derivations.map(({ of }) => of),
      ...[...plan.given.bind, ...plan.given.run].map(bytesOf),
      ...nonNegativeSizes,
      ...reaches,
    ];
    const largest = all.map(absolute).reduce(upperBound);
    const least = evaluate(largest, new Map(api.dims.map(({ name }) => [name, 1])));
    if (least > Number.MAX_SAFE_INTEGER)
      throw new EinloomError('memory', `This needs ${formatBytes(least)} of memory, which no machine has.`);
    const conditions = [
      ...names.map((name) => `${name} < 0 || ${name} > INT32_MAX`),
      `1.0 * (${formatSize(largest, this.magnitudeOf)}) > (double)(PTRDIFF_MAX / 4)`,
      ...nonNegativeSizes.map((size) => `${this.format(size)} < 0`),
      ...reaches.map((size) => `${this.format(size)} > INT32_MAX`),
    ];
    return `/* At least 1, so that a product of these bounds its own partial products. */
#define magnitude(size) ((size) > 1 ? (double)(size) : 1.0)
${derivations.some(({ divisor }) => !divisor) ? CEIL_LOG2 : ''}
${api.prototype('workspace_size')} {
${conditions.map((condition) => `  if (${condition}) return 0;`).join('\n')}
  return ${this.format(bytes)};
}`;
  }

  /** Checks the workspace against `needed`, and then the tensors. */
  private checks(buffers: readonly Buffer[], pointers: readonly string[], written: number): string {
    const { api } = this;
    return `  if (!workspace) return ${api.status('NULL_POINTER')};
  if (workspace_bytes < needed) return ${api.status('SHORT_WORKSPACE')};
  char *start = first_aligned(workspace);
  char *tensors[] = ${list([...pointers, 'workspace'].map((name) => `(char *)${name}`))};
  const size_t bytes[] = ${list([...buffers.map((buffer) => this.format(bytesOf(buffer))), 'needed'])};
  int status = check_tensors(tensors, bytes, ${written}, ${buffers.length + 1});`;
  }

  private call(name: string, dims: string): string {
    return `  struct call call = {tensors, ${dims}, 0, 0};
  if (${name}(&call, start + RESIDENT_OFFSET, start + ARENA_OFFSET)) return ${this.api.status('BAD_POSITION')};`;
  }

  private bind(pointers: readonly string[]): string {
    const { api, plan } = this;
    return `${api.prototype('bind')} {
  if (!is_supported()) return ${api.status('WRONG_PROCESSOR')};
  uint64_t needed = ${this.overhead + plan.memory.bindBytes};
${this.checks(plan.given.bind, pointers, pointers.length)}
  if (status) return status;
  *AT(uint64_t, start) = 0;
${this.call(this.functions.bind, 'NULL')}
  *AT(uint64_t, start) = BOUND;
  return ${api.status('OK')};
}`;
  }

  private run(): string {
    const { api, plan } = this;
    const dims = plan.schedule.dims.map(api.nameOfDim);
    const inputs = plan.given.run.filter(({ role }) => role === 'input').length;
    return `${api.prototype('run')} {
  size_t needed = ${api.prefix}_workspace_size(${api.dims.map(api.nameOfDim).join(', ')});
  if (!needed) return ${api.status('BAD_SIZE')};
${this.checks(
  plan.given.run,
  api.tensors.map(({ name }) => name),
  inputs,
)}
  if (status) return status;
  if (*AT(uint64_t, start) != BOUND) return ${api.status('UNBOUND')};
${dims.length > 0 ? `  const ptrdiff_t dims[] = ${list(dims)};\n` : ''}${this.call(this.functions.run as string, dims.length > 0 ? 'dims' : 'NULL')}
  return ${api.status('OK')};
}`;
  }
}

function checkEmbedded(data: readonly (ArrayBufferView | undefined)[]): void {
  const bytes = sumOf(data.map((array) => array?.byteLength ?? 0));
  if (bytes <= MAX_EMBEDDED_BYTES) return;
  const problem = `The weights take ${formatBytes(bytes)}, but a C file can hold ${formatBytes(MAX_EMBEDDED_BYTES)}`;
  throw new EinloomError('limit', `${problem}. Compress the model, or compile a spec whose params are the weights.`);
}

export function writeLibrary(program: Program, { name, machine, planner, weights }: LibraryOptions): CLibrary {
  const plan = planCpu(program, NATIVE_MACHINES[machine], planner);
  const api = new LibraryInterface(name, signatureOf(program), weights !== undefined);
  const functions = writeC(plan, MATH, true);
  const contents = plan.given.bind.map((buffer, at) => buffer.data ?? weights?.[at]);
  checkEmbedded(contents);
  const pointers = contents.map((data, at) => (data ? `data${at}` : api.params[at].name));
  const entries = new LibraryWriter(program, plan, api, functions).text(pointers);
  const encode = (text: string): Uint8Array => new TextEncoder().encode(text);
  const arrays = contents.flatMap((data, at) => {
    const { name: title, dtype } = plan.given.bind[at];
    return data ? [encode(`\n${comment(`${title || 'A constant'}: ${dtype}`)}\n`), embed(pointers[at], data)] : [];
  });
  const header = encode(api.header(machine));
  const pragma = arrays.length > 0 ? '\n#pragma GCC diagnostic ignored "-Woverlength-strings"\n' : '';
  return {
    prefix: api.prefix,
    header,
    source: [header, encode(`\n${functions.text}\n${pragma}`), ...arrays, encode(entries)],
  };
}
