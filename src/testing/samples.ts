/** Seeded values for the inputs, params and state of a program. */
import { type DType, isStoredType } from '../base/dtype.js';
import { createRandom } from '../base/random.js';
import { allocate, type StoredTensor, type Tensor, tensorOf } from '../base/tensor.js';
import { childrenOf, type InputNode, isLookup, type Node } from '../ir/node.js';
import { allNodesOf, type Program, postOrder } from '../ir/program.js';
import { evaluate } from '../ir/size.js';
import { toStored } from '../ops/stored.js';
import type { Dims } from '../runtime/backend.js';
import { shapeAt } from '../runtime/checks.js';

export type Samples = Map<string, Tensor | StoredTensor>;

export interface SampleOptions {
  readonly seed: number;
  /** An open dimension that is missing takes its hint. */
  readonly dims: Dims;
  /** `signed` is from -1 to 1. `positive` keeps logarithms and roots defined. `nonFinite` adds NaN and infinities. */
  readonly kind?: 'signed' | 'positive' | 'nonFinite';
}

const MIN_POSITIVE = 0.25;
const NON_FINITE = [Number.NaN, Infinity, -Infinity];
/** From the first number up to, but without, the second. */
const INTEGER_RANGES: Partial<Record<InputNode['dtype'], readonly [number, number]>> = {
  i32: [0, 8],
  i8: [-128, 128],
  u8: [0, 256],
  i6: [-32, 32],
  i4: [-8, 8],
};

/** For each tensor that positions are taken from, the shortest axis that they address. */
function positionLimits(program: Program, dims: Dims): Map<Node, number> {
  const limits = new Map<Node, number>();
  const limit = (positions: Node, size: number): void => {
    for (const source of postOrder([positions], childrenOf))
      limits.set(source, Math.min(limits.get(source) ?? Infinity, size));
  };
  for (const node of allNodesOf(program)) {
    // A scan comes after its body.
    if (node.kind === 'scan') {
      for (const [at, inner] of node.body.inputs.entries())
        if (limits.has(inner)) limit(node.args[at], limits.get(inner) as number);
    }
    if (node.kind !== 'gather' && node.kind !== 'scatter') continue;
    const shape = node.kind === 'gather' ? node.source.shape : node.shape;
    for (const [axis, subscript] of node.subscripts.entries()) {
      if (isLookup(subscript)) limit(subscript.node, evaluate(shape[axis], dims));
    }
  }
  return limits;
}

export function sampleValues(program: Program, { seed, dims, kind = 'signed' }: SampleOptions): Samples {
  const random = createRandom(seed);
  const limits = positionLimits(program, dims);
  const sample = (node: InputNode): Tensor | StoredTensor => {
    const { dtype } = node;
    const shape = shapeAt(node.shape, dims);
    const data = allocate(isStoredType(dtype) ? 'f32' : (dtype as DType), shape);
    const integers = dtype === 'i32' && limits.has(node) ? [0, limits.get(node) as number] : INTEGER_RANGES[dtype];
    const [low, high] = integers ?? [kind === 'positive' ? MIN_POSITIVE : -1, 1];
    for (let at = 0; at < data.length; at++) {
      const value = low + (high - low) * random();
      data[at] = integers ? Math.floor(value) : value;
    }
    if (kind === 'nonFinite' && !integers && random() < 0.5) {
      data[Math.floor(random() * data.length)] = NON_FINITE[Math.floor(random() * NON_FINITE.length)];
    }
    return isStoredType(dtype) ? toStored({ data, shape }, dtype) : tensorOf(dtype, data, shape);
  };
  return new Map(program.inputs.map((node) => [node.name, sample(node)]));
}

/** The values for one role, as `compile` and `run` take them. */
export function samplesFor(program: Program, samples: Samples, role: InputNode['role']): Record<string, Tensor> {
  const names = program.inputs.filter((node) => node.role === role && samples.has(node.name)).map(({ name }) => name);
  return Object.fromEntries(names.map((name) => [name, samples.get(name) as Tensor]));
}
