/**
 * The writer that a program is exported with. It adds no node or small constant twice, knows which values are the same
 * in every run, and puts each node outside all the loops that it does not depend on.
 */

import { isOpen, monomials, type OpenDim, type Size } from '../../ir/size.js';
import { makeNode } from '../nodes.js';
import type { NodeProto, TensorProto } from '../schema.js';
import type { OnnxType } from '../tensors.js';
import { type Attributes, Writer } from './writer.js';

/** The version of the standard operators that are written. They mean the same up to version 21. */
export const OPSET = 18;

/** Constants of up to this many bytes are shared by their content. */
const MAX_SHARED_BYTES = 128;

/** A size, or the name of a list of one int64 that holds it. */
export type RunTimeSize = Size | string;

/** The length of an axis of an input is `scale * dim + rest`. */
interface DimPlace {
  readonly input: string;
  readonly axis: number;
  readonly scale: Size;
  readonly rest: Size;
}

/** Those below which an axis may be long. */
const POWERS_OF_TWO = Array.from({ length: 31 }, (_, exponent) => 2 ** exponent);

export class GraphWriter extends Writer {
  /** By the name of each open dimension. */
  readonly dims = new Map<string, DimPlace>();
  /** The results that `branches.ts` may compute with an If. */
  readonly choices = new Map<string, OnnxType>();
  /** For each result of a reshape, the value that it is a reshape of. */
  readonly reshapes = new Map<string, { name: string; shape: readonly Size[] }>();
  private readonly known = new Map<string, string>();
  private readonly constants = new Set<string>(['']);
  private readonly turns = new Map<string, number>();
  /** The nodes of the main graph, and of each loop body that is being written. */
  private readonly bodies: NodeProto[][] = [this.nodes];
  /** For each value inside a loop, how many loops it is in. */
  private readonly depths = new Map<string, number>();

  override node(opType: string, inputs: readonly string[], attributes?: Attributes): string {
    return this.once([opType, inputs, attributes], () => {
      const depth = inputs.reduce((most, name) => Math.max(most, this.depths.get(name) ?? 0), 0);
      const name = this.fresh(depth);
      this.bodies[depth].push(makeNode(opType, inputs, [name], attributes));
      if (inputs.every((input) => this.isConstant(input))) this.constants.add(name);
      return name;
    });
  }

  override constant(tensor: TensorProto): string {
    const { dataType, dims, rawData } = tensor;
    const isSmall = rawData && rawData.length <= MAX_SHARED_BYTES;
    const name = isSmall
      ? this.once([dataType, dims, [...rawData]], () => super.constant(tensor))
      : super.constant(tensor);
    this.constants.add(name);
    return name;
  }

  /** Whether a value follows from initializers alone, so that a runtime computes it when it loads the file. */
  isConstant(name: string): boolean {
    return this.constants.has(name);
  }

  /** How many values were made before this one. It is -1 for an input or an initializer. */
  turnOf(name: string): number {
    return this.turns.get(name) ?? -1;
  }

  /** A node of its own in the innermost body, with any number of outputs. */
  nodeHere(opType: string, inputs: readonly string[], count: number, attributes?: Attributes): string[] {
    const depth = this.bodies.length - 1;
    const outputs = Array.from({ length: count }, () => this.fresh(depth));
    this.bodies[depth].push(makeNode(opType, inputs, outputs, attributes));
    return outputs;
  }

  /** The body of a loop. `write` is given the names of its inputs, and gives those of its results. */
  body(count: number, write: (inputs: string[]) => string[]) {
    const nodes: NodeProto[] = [];
    const depth = this.bodies.push(nodes) - 1;
    const inputs = Array.from({ length: count }, () => this.fresh(depth));
    const written = write(inputs);
    const isOwn = (name: string, at: number): boolean =>
      this.depths.get(name) === depth && !inputs.includes(name) && written.indexOf(name) === at;
    const outputs = written.map((name, at) => (isOwn(name, at) ? name : this.nodeHere('Identity', [name], 1)[0]));
    this.bodies.pop();
    return { nodes, inputs, outputs };
  }

  /** A list of int64. */
  sizes(sizes: readonly RunTimeSize[]): string {
    const runs: (number[] | string)[] = [];
    for (const size of sizes) {
      const last = runs.at(-1);
      if (typeof size !== 'number') runs.push(typeof size === 'string' ? size : this.size(size));
      else if (Array.isArray(last)) last.push(size);
      else runs.push([size]);
    }
    const parts = runs.map((run) => (typeof run === 'string' ? run : this.integers(run)));
    return parts.length > 1 ? this.node('Concat', parts, { axis: 0 }) : (parts[0] ?? this.integers([]));
  }

  private size(size: Size): string {
    if (!isOpen(size)) return this.integers([size as number]);
    const terms = monomials(size).map(({ coefficient, dims }) => {
      const scale = coefficient === 1 && dims.length > 0 ? [] : [this.integers([coefficient])];
      return [...dims.map((dim) => this.dim(dim)), ...scale].reduce((a, b) => this.node('Mul', [a, b]));
    });
    return terms.reduce((a, b) => this.node('Add', [a, b]));
  }

  private dim({ name, derived }: OpenDim): string {
    if (derived?.divisor) return this.node('Div', [this.size(derived.of), this.size(derived.divisor)]);
    if (derived) {
      const isShort = this.node('Less', [this.integers(POWERS_OF_TWO), this.size(derived.of)]);
      return this.node('ReduceSum', [this.cast(isShort, 'int64')]);
    }
    const { input, axis, scale, rest } = this.dims.get(name) as DimPlace;
    const length = this.node('Shape', [input], { start: axis || undefined, end: axis + 1 });
    const scaled = rest === 0 ? length : this.node('Sub', [length, this.size(rest)]);
    return scale === 1 ? scaled : this.node('Div', [scaled, this.size(scale)]);
  }

  private fresh(depth: number): string {
    const name = this.names.fresh();
    this.turns.set(name, this.turns.size);
    if (depth > 0) this.depths.set(name, depth);
    return name;
  }

  private once(description: unknown, write: () => string): string {
    const key = JSON.stringify(description);
    if (!this.known.has(key)) this.known.set(key, write());
    return this.known.get(key) as string;
  }
}
