/**
 * One entry point under construction: its statements, its names, and the buffers that it binds. A value that is asked
 * for twice is computed once, and index arithmetic is written in the outermost block that it can be, since shader
 * compilers cannot be relied on to move it out of loops.
 */
import type { LookupSite } from '../../ir/lookup-error.js';
import { formatSize, type OpenDim, type Size } from '../../ir/size.js';
import { Namer } from '../explain/formula.js';
import type { Buffer } from '../loop-nest.js';
import { type Integer, integerOf, rangeOf, sampleOf, type Variable } from './integers.js';

/** What the shaders of one file have in common. */
export interface FileScope {
  readonly bufferName: (buffer: Buffer) => string;
  readonly dimName: (name: string) => string;
  readonly sites: LookupSite[];
}

export interface BufferUsage {
  readonly name: string;
  isWritten: boolean;
  /** Whether any access could not be made to an array of four-word vectors. */
  hasScalars: boolean;
  /** Which words of such a vector the other accesses use. */
  readonly components: Set<number>;
  isAtomic: boolean;
}

export interface Condition {
  readonly text: string;
  /** Whether it is true where variables are sampled. Left out, it is taken to be. */
  holds?(thread: number): boolean;
}

/** What it guards is not written at all, since a constant index out of range would not compile. */
export const NEVER: Condition = { text: 'false' };

/** One load or store in the text, kept for counting. */
export interface MemoryAccess {
  /** Left out for workgroup memory. */
  readonly buffer?: Buffer;
  readonly isStore: boolean;
  /** The size of what one thread moves, which is also the unit of `index`. */
  readonly bytes: number;
  readonly index: Integer;
  /** How many times a thread gets to it, if the conditions hold. */
  readonly repeats: number;
  readonly conditions: readonly Condition[];
}

interface Block {
  readonly lines: string[];
  /** What has been computed in it, by its text. */
  readonly values: Map<string, string>;
  readonly integers: Map<string, Variable>;
  readonly repeats: number;
  readonly conditions: readonly Condition[];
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

const isName = (text: string): boolean => /^[\p{L}\d_]+(\.[xyzw])?$/u.test(text);

export class Shader {
  readonly usages = new Map<Buffer, BufferUsage>();
  /** The type of each variable in workgroup memory, by its name. */
  readonly workgroupVariables = new Map<string, string>();
  readonly accesses: MemoryAccess[] = [];
  /** The extensions of WGSL that it needs. */
  readonly extensions = new Set<string>();
  usesFault = false;
  /** The blocks that are open, from the function's own inwards. */
  private readonly blocks: Block[] = [
    { lines: [], values: new Map(), integers: new Map(), repeats: 1, conditions: [] },
  ];
  private temporaries = 0;
  private readonly counters = new Namer<{ name: string }>(({ name }) => stem(name));

  /** `quads` are the buffers to declare as arrays of vectors. `locals` are those that live in workgroup memory. */
  constructor(
    readonly file: FileScope,
    readonly number: number,
    readonly quads: ReadonlySet<Buffer>,
    readonly locals: readonly Buffer[],
  ) {}

  get lines(): readonly string[] {
    return this.blocks[0].lines;
  }

  get depth(): number {
    return this.blocks.length - 1;
  }

  line(text: string, depth = this.depth): void {
    this.blocks[depth].lines.push(`${'  '.repeat(depth + 1)}${text}`);
  }

  block(head: string, body: () => void, repeats = 1, conditions: readonly Condition[] = []): void {
    const outer = this.blocks[this.depth];
    const inner: Block = {
      lines: [],
      values: new Map(),
      integers: new Map(),
      repeats: outer.repeats * repeats,
      conditions: [...outer.conditions, ...conditions],
    };
    this.blocks.push(inner);
    body();
    this.blocks.pop();
    this.line(`${head}{`);
    for (const line of inner.lines) outer.lines.push(line);
    this.line('}');
  }

  /** Runs `body` under conditions, if there are any. They must have no effects: some compilers evaluate them all. */
  when(conditions: readonly Condition[], body: () => void): void {
    if (conditions.includes(NEVER)) return;
    if (conditions.length === 0) body();
    else this.block(`if (${conditions.map(({ text }) => text).join(' && ')}) `, body, 1, conditions);
  }

  /** A name that is not taken: after the user's name for a loop, or else a number. */
  fresh(loopName?: string): string {
    return loopName === undefined ? `v${++this.temporaries}` : `${this.counters.name({ name: loopName })}_`;
  }

  /** Names a value as it is now. */
  let(value: string): string {
    const name = this.fresh();
    this.line(`let ${name} = ${value};`);
    return name;
  }

  var(value: string, name = this.fresh()): string {
    this.line(`var ${name} = ${value};`);
    return name;
  }

  /** What `compute` gave for this key in a block that is still open, or else what it gives now. */
  once(key: string, compute: () => string): string {
    for (const { values } of this.blocks) if (values.has(key)) return values.get(key) as string;
    const value = compute();
    this.blocks[this.depth].values.set(key, value);
    return value;
  }

  /** Names a value that is the same wherever its text recurs. */
  shared(value: string): string {
    return isName(value) ? value : this.once(value, () => this.let(value));
  }

  /** An integer with a name already, which can be used from the present block on. */
  variable(name: string, max: number, sample: Variable['sample'] = () => 0): Integer {
    return integerOf({ name, depth: this.depth, max, sample });
  }

  /** Names a function of one integer, in the block where that integer is first known. */
  define(text: string, { depth, max, sample }: Omit<Variable, 'name'>, loopName?: string): Variable {
    const { integers } = this.blocks[depth];
    if (!integers.has(text)) {
      const name = this.fresh(loopName);
      this.line(`let ${name} = ${text};`, depth);
      integers.set(text, { name, depth, max, sample });
    }
    return integers.get(text) as Variable;
  }

  /** An i32 expression, which may need brackets. The parts that an outer block knows are added up there. */
  text({ terms, offset }: Integer): string {
    let sum: string | undefined;
    for (const depth of [...new Set([...terms.keys()].map((variable) => variable.depth))].sort((a, b) => a - b)) {
      const own = [...terms]
        .filter(([variable]) => variable.depth === depth)
        .map(([{ name }, factor]) => (factor === 1 ? name : `${name} * ${this.size(factor)}`));
      const text = [...own, ...(sum ? [sum] : [])].join(' + ');
      sum = isName(text) ? text : this.define(text, { depth, max: Infinity, sample: () => 0 }).name;
    }
    if (sum === undefined) return this.size(offset);
    return offset === 0 ? sum : `${sum} + ${this.size(offset)}`;
  }

  /** An integer as one name or number. */
  named(integer: Integer): Variable {
    const text = this.text(integer);
    const variable = {
      depth: Math.max(0, ...[...integer.terms.keys()].map(({ depth }) => depth)),
      max: rangeOf(integer).high,
      sample: (thread: number) => sampleOf(integer, thread),
    };
    return { ...variable, name: isName(text) ? text : this.define(text, variable).name };
  }

  /** An i32 expression that needs no brackets. */
  size(size: Size): string {
    if (typeof size === 'number') return size < 0 ? `(${size})` : String(size);
    const text = formatSize(size, (dim: OpenDim) => `launch.${this.file.dimName(dim.name)}`);
    return /[-+*]/.test(text) ? `(${text})` : text;
  }

  use(buffer: Buffer): BufferUsage {
    if (!this.usages.has(buffer)) {
      const name = `${this.file.bufferName(buffer)}_${this.number}`;
      this.usages.set(buffer, { name, isWritten: false, hasScalars: false, components: new Set(), isAtomic: false });
    }
    return this.usages.get(buffer) as BufferUsage;
  }

  /** An element of an array, for a load or a store that is about to be written. */
  element(array: string, access: Omit<MemoryAccess, 'repeats' | 'conditions'>): string {
    const { repeats, conditions } = this.blocks[this.depth];
    this.accesses.push({ ...access, repeats, conditions });
    return `${array}[${this.text(access.index)}]`;
  }

  workgroupArray(name: string, type: string, length: number): string {
    this.workgroupVariables.set(`${name}${this.number}`, `array<${type}, ${length}>`);
    return `${name}${this.number}`;
  }
}
