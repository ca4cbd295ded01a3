import { ARRAYS } from '../../src/base/dtype.js';
import { EinloomError } from '../../src/base/errors.js';
import { createRandom } from '../../src/base/random.js';
import type { Tensor } from '../../src/base/tensor.js';
import type { InputNode, Node } from '../../src/ir/node.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import type { Program } from '../../src/ir/program.js';
import { hinted, openDimsOf } from '../../src/ir/size.js';
import { interpret } from '../../src/runtime/reference/interpret.js';

export type Data = Map<string, ArrayLike<number>>;

export function programOf(inputs: readonly InputNode[], outputs: readonly Node[]): Program {
  return { inputs, outputs: outputs.map((node, at) => ({ name: `out${at}`, node })), updates: [] };
}

/** The outputs, then the updates. Open dims take their typical sizes. */
export function run(program: Program, data: Data): Tensor[] {
  const tensors = program.inputs.map(({ name, dtype, shape }): [string, Tensor] => [
    name,
    { data: new ARRAYS[dtype](data.get(name) as number[]), shape: shape.map(hinted) } as Tensor,
  ]);
  const dims = openDimsOf(program.inputs.flatMap((node) => node.shape));
  const { outputs, updates } = interpret(program, new Map(tensors), new Map(dims.map((dim) => [dim.name, dim.hint])));
  return [...outputs, ...updates];
}

/** The values of a spec's last result. */
export function runSpec(text: string, data: Record<string, number[]> = {}): number[] {
  return [...(run(parseSpec(text), new Map(Object.entries(data))).at(-1) as Tensor).data];
}

export function countOf(node: Node): number {
  return node.shape.reduce<number>((count, size) => count * hinted(size), 1);
}

/** Floats in [-2, 2). Other types get 0 or 1, which are valid positions. */
export function randomData(inputs: readonly InputNode[], seed: number): Data {
  const random = createRandom(seed);
  const draw = ({ dtype }: Node): number =>
    dtype === 'f32' || dtype === 'f64' ? 4 * random() - 2 : Math.round(random());
  return new Map(inputs.map((node) => [node.name, Array.from({ length: countOf(node) }, () => draw(node))]));
}

export function errorOf(action: () => unknown): EinloomError {
  try {
    action();
  } catch (error) {
    if (error instanceof EinloomError) return error;
    throw error;
  }
  throw new Error('Expected an EinloomError.');
}
