import { expect } from 'vitest';
import type { Tensor } from '../../../src/base/tensor.js';
import { writeOnnx } from '../../../src/io/index.js';
import { decodeOnnx } from '../../../src/onnx/file.js';
import { graphsOf } from '../../../src/onnx/graph.js';
import type { ModelProto } from '../../../src/onnx/schema.js';
import { runInOnnxRuntime } from '../support.js';

/** By the general exporter: an option keeps an imported model from being written as its own file. */
export const exported = (model, options?): ModelProto =>
  decodeOnnx(writeOnnx(model, { outputs: model.outputs, ...options }));

/** The operators of a file, in order, with those of its loops last. */
export const operatorsOf = (proto: ModelProto): string[] =>
  graphsOf(proto).flatMap(({ node }) => node.map(({ opType }) => opType));

/** Equal to `tolerance` times the largest element or `floor`, with NaN and infinities in place. */
export function expectSame(
  found: Record<string, Tensor>,
  expected: Record<string, Tensor>,
  tolerance = 1e-4,
  floor = 0,
) {
  expect(Object.keys(found)).toEqual(Object.keys(expected));
  for (const [name, { data, shape }] of Object.entries(expected)) {
    const wanted = [...data].map((value) => value + 0);
    const room =
      tolerance * wanted.filter(Number.isFinite).reduce((most, value) => Math.max(most, Math.abs(value)), floor);
    const snapped = [...found[name].data].map((value, at) =>
      Math.abs(value - wanted[at]) <= room ? wanted[at] : value,
    );
    expect({ name, shape: found[name].shape, data: snapped }).toEqual({ name, shape, data: wanted });
  }
}

/** onnxruntime gives what the model predicts, on each set of inputs. */
export async function expectExported(model, ...runs: Record<string, Tensor>[]): Promise<ModelProto> {
  const proto = exported(model);
  const kernel = await model.compile({ backend: 'reference', rebuildWeights: false });
  for (const inputs of runs) expectSame(await runInOnnxRuntime(proto, inputs), await kernel.run(inputs));
  return proto;
}
