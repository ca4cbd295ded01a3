/** One entry point under construction: its statements, its names, and the buffers that it binds. */
import type { LookupSite } from '../../ir/lookup-error.js';
import { formatSize, type OpenDim, type Size } from '../../ir/size.js';
import { Namer } from '../explain/formula.js';
import type { Buffer } from '../loop-nest.js';

/** What the shaders of one file have in common. */
export interface FileScope {
  readonly bufferName: (buffer: Buffer) => string;
  readonly dimName: (name: string) => string;
  readonly sites: LookupSite[];
}

export interface BufferUsage {
  readonly name: string;
  isWritten: boolean;
  /** Whether any access is not to four aligned elements at once. */
  hasScalars: boolean;
  isAtomic: boolean;
}

/**
 * A user's name as the stem of an identifier. Every such identifier ends in an underscore, or in one and a number,
 * which no keyword, reserved word, built-in or name of ours does.
 */
export function stem(name: string): string {
  const words =
    name
      .normalize('NFKD')
      .replace(/\p{M}/gu, '')
      .match(/[A-Za-z0-9\u0391-\u03a1\u03a3-\u03a9\u03b1-\u03c9]+/g) ?? [];
  return words
    .join('_')
    .replace(/^(?=\d|$)/, 'x')
    .slice(0, 40);
}

export class Shader {
  readonly lines: string[] = [];
  readonly usages = new Map<Buffer, BufferUsage>();
  readonly workgroupArrays = new Map<string, string>();
  usesDims = false;
  usesFault = false;
  private depth = 1;
  private temporaries = 0;
  private readonly counters = new Namer<{ name: string }>(({ name }) => stem(name));

  /** `quads` are the buffers to declare as arrays of vec4f. `locals` are those that live in workgroup memory. */
  constructor(
    readonly file: FileScope,
    readonly number: number,
    readonly quads: ReadonlySet<Buffer>,
    readonly locals: readonly Buffer[],
  ) {}

  line(text: string): void {
    this.lines.push(`${'  '.repeat(this.depth)}${text}`);
  }

  block(head: string, body: () => void): void {
    this.line(`${head}{`);
    this.depth++;
    body();
    this.depth--;
    this.line('}');
  }

  /** Runs `body` under a condition, if there is one. */
  when(conditions: readonly string[], body: () => void): void {
    if (conditions.length === 0) body();
    else this.block(`if (${conditions.join(' && ')}) `, body);
  }

  /** Names a value. Without a `name` it gets a number, unless it is a name already. */
  let(value: string, name?: string): string {
    if (name === undefined) return /^[\p{L}\d_]+$/u.test(value) ? value : this.let(value, `v${++this.temporaries}`);
    this.line(`let ${name} = ${value};`);
    return name;
  }

  var(value: string): string {
    this.line(`var v${++this.temporaries} = ${value};`);
    return `v${this.temporaries}`;
  }

  /** Declares the counter of a loop, under the user's name for it. */
  counter(name: string, value: string): string {
    return this.let(value, `${this.counters.name({ name })}_`);
  }

  /** An i32 expression that needs no brackets. */
  size(size: Size): string {
    if (typeof size === 'number') return size < 0 ? `(${size})` : String(size);
    this.usesDims = true;
    const text = formatSize(size, (dim: OpenDim) => `dims.${this.file.dimName(dim.name)}`);
    return /[-+*]/.test(text) ? `(${text})` : text;
  }

  /** How many blocks cover a size. */
  blocks(size: Size, block: number): string {
    if (typeof size === 'number') return String(Math.ceil(size / block));
    return block === 1 ? this.size(size) : `((${this.size(size)} + ${block - 1}) / ${block})`;
  }

  use(buffer: Buffer): BufferUsage {
    const name = `${this.file.bufferName(buffer)}_${this.number}`;
    const usage = this.usages.get(buffer) ?? { name, isWritten: false, hasScalars: false, isAtomic: false };
    this.usages.set(buffer, usage);
    return usage;
  }

  workgroupArray(name: string, type: string, length: number): string {
    this.workgroupArrays.set(`${name}${this.number}`, `array<${type}, ${length}>`);
    return `${name}${this.number}`;
  }
}
