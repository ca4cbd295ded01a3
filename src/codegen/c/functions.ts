/**
 * Prints the CPU generator's functions in C, for GCC and Clang. Functions keep no state, so that any number of calls
 * can run at once: the open dimensions, the caller's tensors and a failed lookup travel in a `struct call`.
 */

import type { CpuFunction } from '../cpu/code.js';
import { type Block, type Code, partsOf, type Statement, type Variable } from '../cpu/code.js';
import type { MachineName } from '../cpu/machine.js';
import { ExpressionPrinter } from './expressions.js';
import { defineHelper, defineTypes, type HelperName, typeName, type Vector } from './helpers.js';
import { comment, stem } from './text.js';

/** The instruction sets that each machine's code is compiled for, whatever the compiler's flags. */
const X86_FEATURES: Readonly<Partial<Record<MachineName, string>>> = {
  sse: 'sse4.1',
  avx2: 'avx2,fma,f16c',
  avx512: 'avx512f,avx512vl,avx512bw,avx512dq,avx2,fma,f16c',
};

/** The host of native kernels declares the same. */
export const CALL_STRUCT = `struct call {
  char *const *tensors;
  const ptrdiff_t *dims;
  /* After a function has returned 1: which lookup failed, from 1, and the position that it met. */
  ptrdiff_t site, position;
};`;

/** Such flags break the math functions, and a library that is linked with them changes how the whole process rounds. */
export const STRICT_MATH = `#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__
#error "This code needs IEEE arithmetic. Compile it without -ffast-math, -Ofast and -ffinite-math-only."
#endif`;

function preamble(machine: MachineName): string {
  const features = X86_FEATURES[machine];
  return `#include <stddef.h>
#include <stdint.h>

${STRICT_MATH}

/* Written for ${machine}. On another architecture it still compiles, but runs more slowly and may need libm. */
#if defined(${features ? '__x86_64__' : '__aarch64__'})
#define NATIVE 1
#define TARGET${features ? ` __attribute__((target("${features}")))` : ''}
#else
#define NATIVE 0
#define TARGET
#endif
#define HELPER static inline TARGET __attribute__((always_inline))
#define KERNEL static TARGET __attribute__((noinline))

/* Only fma_* may fuse a product with a sum. */
#ifdef __clang__
#pragma STDC FP_CONTRACT OFF
#define SHUFFLE(mask, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#define HAS_ELEMENTWISE_FMA __has_builtin(__builtin_elementwise_fma)
#else
#pragma GCC optimize("fp-contract=off")
#pragma GCC diagnostic ignored "-Wpsabi"
#define SHUFFLE(mask, a, b, ...) __builtin_shuffle(a, b, (mask){__VA_ARGS__})
#define HAS_ELEMENTWISE_FMA 0
#endif

/* An address as a pointer to a type, which may be unaligned and may alias any other. */
#define AT(type, address) ((any_##type *)(address))
${['float', 'double', 'int8_t', 'int16_t', 'uint16_t', 'int32_t', 'uint32_t', 'uint64_t']
  .map((type) => `typedef ${type} any_${type} __attribute__((may_alias, aligned(1)));`)
  .join('\n')}

${CALL_STRUCT}`;
}

function expressionsOf(statement: Statement): readonly Code[] {
  if ('condition' in statement) return [statement.condition];
  if ('args' in statement) return statement.args;
  if ('access' in statement) return [statement.access];
  if ('position' in statement) return [statement.position];
  if ('value' in statement) return [statement.value];
  return [
    statement.to,
    ...('from' in statement ? [statement.from] : []),
    ...('bytes' in statement ? [statement.bytes] : []),
  ];
}

function blocksOf(statement: Statement): readonly Block[] {
  if (statement.kind === 'if') return [statement.whenTrue, statement.whenFalse];
  return 'body' in statement ? [statement.body] : [];
}

/** The variables whose values matter. A compiler would warn of the others. */
function liveVariables(body: Block): Set<Variable> {
  const assigned = new Map<Variable, Code[]>();
  const pending: Code[] = [];
  const collect = (block: Block): void => {
    for (const statement of block) {
      if (!('variable' in statement)) pending.push(...expressionsOf(statement));
      else if (assigned.has(statement.variable)) assigned.get(statement.variable)?.push(statement.value);
      else assigned.set(statement.variable, [statement.value]);
      blocksOf(statement).forEach(collect);
    }
  };
  collect(body);
  const live = new Set<Variable>();
  for (let code = pending.pop(); code; code = pending.pop()) {
    if (code.op !== 'variable') pending.push(...partsOf(code));
    else if (!live.has(code)) {
      live.add(code);
      for (const value of assigned.get(code) ?? []) pending.push(value);
    }
  }
  return live;
}

/** How a printed function is called. */
interface Printed {
  readonly name: string;
  readonly takesCall: boolean;
  /** If so it returns 1 when a lookup fails, and 0 otherwise. */
  readonly mayFault: boolean;
}

const declaration = (type: string, name: string): string => `${type}${type.endsWith('*') ? '' : ' '}${name}`;

/** The statements of one function. */
class BodyPrinter {
  readonly lines: string[] = [];
  mayFault = false;

  constructor(
    readonly expressions: ExpressionPrinter,
    private readonly live: ReadonlySet<Variable>,
    private readonly callee: (fn: CpuFunction) => Printed,
  ) {}

  block(statements: Block, indent: string): void {
    for (const statement of statements) {
      if ('variable' in statement && !this.live.has(statement.variable)) continue;
      if ('condition' in statement) this.compound(statement, indent);
      else this.lines.push(indent + this.simple(statement));
    }
  }

  private compound(statement: Statement & { condition: Code }, indent: string): void {
    const condition = this.expressions.value(statement.condition);
    const [first, second = []] = blocksOf(statement);
    this.lines.push(indent + (statement.kind === 'doWhile' ? 'do {' : `${statement.kind} (${condition}) {`));
    this.block(first, `${indent}  `);
    if (second.length > 0) this.lines.push(`${indent}} else {`);
    this.block(second, `${indent}  `);
    this.lines.push(indent + (statement.kind === 'doWhile' ? `} while (${condition});` : '}'));
  }

  private simple(statement: Exclude<Statement, { condition: Code }>): string {
    const { expressions } = this;
    if ('variable' in statement) {
      const { type, index } = statement.variable;
      const target = statement.kind === 'set' ? `@${index}` : declaration(expressions.typeName(type), `@${index}`);
      return `${target} = ${expressions.value(statement.value, type)};`;
    }
    const values = expressionsOf(statement).map((code) => expressions.value(code));
    if (statement.kind === 'call') return this.call(this.callee(statement.callee), values);
    if (statement.kind === 'clear') return `__builtin_memset(${values[0]}, 0, ${values[1]});`;
    if (statement.kind === 'copy') return `__builtin_memcpy(${values.join(', ')});`;
    if (statement.kind !== 'fault') return `${values[0]};`;
    this.mayFault = true;
    return `return call->site = ${statement.site}, call->position = ${values[0]}, 1;`;
  }

  private call({ name, takesCall, mayFault }: Printed, args: readonly string[]): string {
    this.expressions.usesCall ||= takesCall;
    this.mayFault ||= mayFault;
    const call = `${name}(${[...(takesCall ? ['call'] : []), ...args].join(', ')})`;
    return mayFault ? `if (${call}) return 1;` : `${call};`;
  }
}

export class FunctionPrinter {
  private readonly widths = new Set<number>();
  private readonly helpers = new Map<string, string>();
  private readonly definitions: string[] = [];
  /** By their text, so that steps of the same form share their code. */
  private readonly printed = new Map<string, Printed>();

  /** With `usesNames`, variables are named after what they stand for. */
  constructor(
    private readonly machine: MachineName,
    private readonly usesNames: boolean,
  ) {}

  /** Gives the name of a function that takes a `struct call *` before its own parameters, and returns 1 on a fault. */
  entry(fn: CpuFunction): string {
    return this.function(fn, true).name;
  }

  /** All that has been printed, as the start of a file. */
  text(): string {
    const types = [...this.widths].sort((a, b) => a - b).map(defineTypes);
    return [preamble(this.machine), ...types, ...this.helpers.values(), ...this.definitions].join('\n\n');
  }

  private helper = (name: HelperName, vector: Vector): string => {
    const full = `${name}_${typeName(vector)}`;
    if (!this.helpers.has(full)) this.helpers.set(full, defineHelper(name, vector, this.machine));
    return full;
  };

  private function(fn: CpuFunction, isEntry = false): Printed {
    const statements = fn.body;
    const live = liveVariables(statements);
    const expressions = new ExpressionPrinter(fn.vectorBytes, this.helper);
    const body = new BodyPrinter(expressions, live, (callee) => this.function(callee));
    body.block(statements, '  ');
    const usesCall = expressions.usesCall || body.mayFault;
    const takesCall = isEntry || usesCall;
    const mayFault = isEntry || body.mayFault;
    const own = fn.params.map(({ type, index }) => declaration(expressions.typeName(type), `@${index}`));
    const params = [...(takesCall ? ['struct call *call'] : []), ...own];
    const unused = fn.params.filter((param) => !live.has(param)).map(({ index }) => `@${index}`);
    const ignored = [...(takesCall && !usesCall ? ['call'] : []), ...unused].map((name) => `  (void)${name};`);
    const lines = [
      `(${params.join(', ') || 'void'}) {`,
      ...ignored,
      ...body.lines,
      ...(mayFault ? ['  return 0;'] : []),
      '}',
    ];
    return this.define(fn, lines.join('\n'), { takesCall, mayFault });
  }

  private define(fn: CpuFunction, text: string, traits: Omit<Printed, 'name'>): Printed {
    const known = this.printed.get(text);
    if (known) return known;
    const printed = { name: `${fn.name}${this.printed.size + 1}`, ...traits };
    const nameOf = (index: number): string => `${stem(fn.variables[index].name ?? '', 'v')}_${index}`;
    const named = this.usesNames ? text.replace(/@(\d+)/g, (_, index) => nameOf(index)) : text.replaceAll('@', 'v');
    const head = fn.comment && `${comment(fn.comment)}\n`;
    this.definitions.push(`${head}KERNEL ${traits.mayFault ? 'int' : 'void'} ${printed.name}${named}`);
    this.printed.set(text, printed);
    this.widths.add(fn.vectorBytes);
    return printed;
  }
}
