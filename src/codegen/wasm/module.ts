import { type Code, flatten, I32, i32, sized, unsigned, vector } from './encoding.js';
import type { FunctionBuilder } from './function.js';
import { MAX_PAGES, UNSHARED } from './manifest.js';

const HEADER = [0x00, 0x61, 0x73, 0x6d, 1, 0, 0, 0];
const SECTION = { type: 1, import: 2, function: 3, global: 6, export: 7, code: 10, data: 11, dataCount: 12 };
const KIND = { function: 0, memory: 2, global: 3 };

const text = (ascii: string): Code => vector([...ascii].map((letter) => letter.charCodeAt(0)));

function section(id: number, entries: readonly Code[]): Code {
  return entries.length === 0 ? [] : [id, sized(vector(entries))];
}

function concatenate(parts: readonly Uint8Array[]): Uint8Array<ArrayBuffer> {
  const whole = new Uint8Array(parts.reduce((length, part) => length + part.length, 0));
  let offset = 0;
  for (const part of parts) {
    whole.set(part, offset);
    offset += part.length;
  }
  return whole;
}

/** Data can run to megabytes, so it never becomes `Code`. */
function dataSection(segments: readonly Uint8Array[]): Uint8Array[] {
  if (segments.length === 0) return [];
  const bytes = (code: Code): Uint8Array => Uint8Array.from(flatten(code));
  const parts = [
    bytes(unsigned(segments.length)),
    ...segments.flatMap((data) => [bytes([1, unsigned(data.length)]), data]),
  ];
  return [bytes([SECTION.data, unsigned(parts.reduce((length, part) => length + part.length, 0))]), ...parts];
}

/** A module under construction. It imports `env.memory`, so that any number of modules can share one memory. */
export class ModuleBuilder {
  private readonly types = new Map<number, { index: number; code: Code }>();
  private readonly functions = new Map<string, { index: number; type: number; bytes: number[] }>();
  private readonly globals: Code[] = [];
  private readonly exports: Code[] = [];
  private readonly segments: Uint8Array[] = [];

  /** Returns the function's index. Equal functions are stored once, so steps of the same form share their code. */
  add(builder: FunctionBuilder): number {
    const arity = builder.params.length;
    const type = this.types.get(arity) ?? { index: this.types.size, code: builder.signature() };
    this.types.set(arity, type);
    const bytes = builder.encode();
    const key = `${arity}:${bytes.join()}`;
    const entry = this.functions.get(key) ?? { index: this.functions.size, type: type.index, bytes };
    this.functions.set(key, entry);
    return entry.index;
  }

  /** Adds a mutable i32 that starts at zero. */
  addGlobal(): number {
    return this.globals.push([I32, 1, i32.const(0), 0x0b]) - 1;
  }

  /** Adds a passive data segment. */
  addData(bytes: Uint8Array): number {
    return this.segments.push(bytes) - 1;
  }

  export(name: string, kind: 'function' | 'global', index: number): void {
    this.exports.push([text(name), KIND[kind], unsigned(index)]);
  }

  encode(): Uint8Array<ArrayBuffer> {
    const functions = [...this.functions.values()];
    const types = [...this.types.values()].map((type) => type.code);
    const signatures = functions.map((entry) => unsigned(entry.type));
    const bodies = functions.map((entry) => vector(entry.bytes));
    const module = [
      HEADER,
      section(SECTION.type, types),
      section(SECTION.import, [[text('env'), text('memory'), KIND.memory, UNSHARED, 0, unsigned(MAX_PAGES)]]),
      section(SECTION.function, signatures),
      section(SECTION.global, this.globals),
      section(SECTION.export, this.exports),
      this.segments.length > 0 ? [SECTION.dataCount, sized(unsigned(this.segments.length))] : [],
      section(SECTION.code, bodies),
    ];
    return concatenate([Uint8Array.from(flatten(module)), ...dataSection(this.segments)]);
  }
}
