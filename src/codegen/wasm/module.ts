/** Prints the CPU generator's functions as a WebAssembly module. It imports its memory, so that modules can share one. */
import type { Block, CpuFunction, Statement, Type } from '../cpu/code.js';
import { type Bytes, concatenate, flatten, section, sized, text, toArray, unsigned, vector } from './encoding.js';
import { i32Constant, print } from './instructions.js';
import { MAX_PAGES, UNSHARED } from './manifest.js';

const HEADER = [0x00, 0x61, 0x73, 0x6d, 1, 0, 0, 0];
const SECTION = { type: 1, import: 2, function: 3, global: 6, export: 7, code: 10, data: 11, dataCount: 12 };
const KIND = { function: 0, memory: 2, global: 3 };
const TYPE = { i32: 0x7f, v128: 0x7b, function: 0x60, none: 0x40 };
// biome-ignore format: a table
const OP = {
  trap: 0x00, loop: 0x03, if: 0x04, else: 0x05, end: 0x0b, branchIf: 0x0d, call: 0x10,
  localGet: 0x20, localSet: 0x21, globalSet: 0x24, memoryInit: [0xfc, 8], memoryCopy: [0xfc, 10], memoryFill: [0xfc, 11],
};
const MUTABLE = 1;
const PASSIVE = 1;
/** The globals that follow the open dimensions, in a module that looks positions up. */
const FAULT_GLOBALS = ['fault', 'faultValue'];

const valueType = (type: Type): number => (type === 'int' || type === 'address' ? TYPE.i32 : TYPE.v128);

/** Data can run to megabytes, so it never becomes `Bytes`. */
function dataSection(segments: readonly Uint8Array[]): Uint8Array[] {
  if (segments.length === 0) return [];
  const entries = segments.flatMap((data) => [toArray([PASSIVE, unsigned(data.length)]), data]);
  const parts = [toArray(unsigned(segments.length)), ...entries];
  return [toArray([SECTION.data, unsigned(parts.reduce((length, part) => length + part.length, 0))]), ...parts];
}

/** Variables of one type that follow each other are declared together. */
function localsOf({ variables, params }: CpuFunction): Bytes {
  const runs: { count: number; type: number }[] = [];
  for (const variable of variables.slice(params.length)) {
    const last = runs.at(-1);
    if (last?.type === valueType(variable.type)) last.count++;
    else runs.push({ count: 1, type: valueType(variable.type) });
  }
  return vector(runs.map(({ count, type }) => [unsigned(count), type]));
}

export class ModulePrinter {
  /** The number of parameters of each type of function. They are all i32. */
  private readonly arities: number[] = [];
  private readonly functions = new Map<string, { index: number; type: number; bytes: number[] }>();
  private readonly exports: Bytes[] = [];
  private readonly segments: Uint8Array[] = [];
  private mayFault = false;

  constructor(private readonly dimCount: number) {}

  /** With `takesDims`, the export has a further parameter for each open dimension, which it puts in its global. */
  export(name: string, fn: CpuFunction, takesDims: boolean): void {
    let index = this.function(fn);
    if (takesDims && this.dimCount > 0) {
      const arity = fn.params.length;
      const dims = Array.from({ length: this.dimCount }, (_, at) => [OP.localGet, arity + at, OP.globalSet, at]);
      const args = fn.params.map((_, at) => [OP.localGet, at]);
      index = this.add(arity + this.dimCount, [vector([]), dims, args, OP.call, unsigned(index), OP.end]);
    }
    this.exports.push([text(name), KIND.function, unsigned(index)]);
  }

  encode(): Uint8Array<ArrayBuffer> {
    const functions = [...this.functions.values()];
    const types = this.arities.map((arity) => [TYPE.function, vector(new Array(arity).fill(TYPE.i32)), vector([])]);
    const faults = this.mayFault ? FAULT_GLOBALS : [];
    const faultExports = faults.map((name, at) => [text(name), KIND.global, unsigned(this.dimCount + at)]);
    const globals = new Array(this.dimCount + faults.length).fill([TYPE.i32, MUTABLE, i32Constant(0), OP.end]);
    const signatures = functions.map(({ type }) => unsigned(type));
    const bodies = functions.map(({ bytes }) => vector(bytes));
    const module = [
      HEADER,
      section(SECTION.type, types),
      section(SECTION.import, [[text('env'), text('memory'), KIND.memory, UNSHARED, 0, unsigned(MAX_PAGES)]]),
      section(SECTION.function, signatures),
      section(SECTION.global, globals),
      section(SECTION.export, [...this.exports, ...faultExports]),
      this.segments.length > 0 ? [SECTION.dataCount, sized(unsigned(this.segments.length))] : [],
      section(SECTION.code, bodies),
    ];
    return concatenate([toArray(module), ...dataSection(this.segments)]);
  }

  /** Gives the function's index. Equal functions are stored once, so steps of the same form share their code. */
  private add(arity: number, code: Bytes): number {
    if (!this.arities.includes(arity)) this.arities.push(arity);
    const bytes = flatten(code);
    const key = `${arity}:${bytes.join()}`;
    const entry = this.functions.get(key) ?? { index: this.functions.size, type: this.arities.indexOf(arity), bytes };
    this.functions.set(key, entry);
    return entry.index;
  }

  private function(fn: CpuFunction): number {
    return this.add(fn.params.length, [localsOf(fn), this.block(fn.body), OP.end]);
  }

  private block(statements: Block): Bytes {
    return statements.map((statement) => this.statement(statement));
  }

  private statement(statement: Statement): Bytes {
    switch (statement.kind) {
      case 'declare':
      case 'set':
        return [print(statement.value), OP.localSet, unsigned(statement.variable.index)];
      case 'store':
        return print(statement.access);
      case 'if': {
        const otherwise = statement.whenFalse.length > 0 ? [OP.else, this.block(statement.whenFalse)] : [];
        return [print(statement.condition), OP.if, TYPE.none, this.block(statement.whenTrue), otherwise, OP.end];
      }
      case 'while':
      case 'doWhile': {
        const condition = print(statement.condition);
        const loop = [OP.loop, TYPE.none, this.block(statement.body), condition, OP.branchIf, 0, OP.end];
        return statement.kind === 'doWhile' ? loop : [condition, OP.if, TYPE.none, loop, OP.end];
      }
      case 'call':
        return [statement.args.map(print), OP.call, unsigned(this.function(statement.callee))];
      case 'clear':
        return [print(statement.to), i32Constant(0), print(statement.bytes), OP.memoryFill, 0];
      case 'copy':
        return [print(statement.to), print(statement.from), print(statement.bytes), OP.memoryCopy, 0, 0];
      case 'initialize': {
        const segment = unsigned(this.segments.push(statement.data) - 1);
        return [print(statement.to), i32Constant(0), i32Constant(statement.data.length), OP.memoryInit, segment, 0];
      }
      case 'fault': {
        this.mayFault = true;
        const values = [i32Constant(statement.site), print(statement.position)];
        return [values.map((value, at) => [value, OP.globalSet, unsigned(this.dimCount + at)]), OP.trap];
      }
    }
  }
}
