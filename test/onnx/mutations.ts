/** Damages ONNX models at random: their bytes, or their parts, which gets further into the importer. */
import { encodeOnnx } from '../../src/onnx/file.js';
import { tensorsOf } from '../../src/onnx/graph.js';
import { OPERATORS } from '../../src/onnx/import/operators/index.js';
import { operatorFor } from '../../src/onnx/import/support.js';
import { makeAttribute } from '../../src/onnx/nodes.js';
import { encodeTensor } from '../../src/onnx/tensors.js';

const NUMBERS = [0, 0, 1, 1, 2, 2, 3, 4, -1, -1, -2, -7, 1e5, 2 ** 31, -(2 ** 40), 2 ** 52];
const FLOATS = [0, 0.5, -1, 2, 1e30, Infinity, Number.NaN];

export function mutated(original, random: () => number): Uint8Array {
  const pick = (list) => list[Math.floor(random() * list.length)];
  const some = (list) => Array.from({ length: pick([0, 1, 1, 2, 2, 3, 4]) }, () => pick(list));
  const model = structuredClone(original);
  const node = pick(model.graph.node);
  const dims = pick(model.graph.input)?.type.tensorType.shape.dim ?? [];
  const attribute = () => {
    const name = pick(Object.keys(operatorFor(node)?.attributes ?? {})) ?? '';
    const value = pick([pick(NUMBERS), some(NUMBERS), some(NUMBERS), { float: pick(FLOATS) }]);
    node.attribute.unshift(makeAttribute(name, value));
  };
  const values = () => {
    const [type, list] = pick([
      ['int64', NUMBERS],
      ['float32', FLOATS],
    ]);
    const [target, data] = [pick(tensorsOf(model)) ?? {}, some(list)];
    const shape = data.length === 1 ? pick([[], [1], [1, 1]]) : [data.length];
    Object.assign(target, encodeTensor(target.name, { data, shape }, type));
  };
  const changes = [
    ...[attribute, attribute, attribute, values, values, values],
    () => Object.assign(node, { opType: pick(Object.keys(OPERATORS)), attribute: [] }),
    () => node.input.splice(pick([0, 1, 2]), pick([0, 1]), ...some([...node.input, ''])),
    () => node.output.push(pick(['', 'extra'])),
    () => dims.splice(pick([0, 1, 2, 3]), pick([0, 1, 1, 9]), pick([{ dimValue: pick(NUMBERS) }, { dimParam: 't' }])),
    () => dims.splice(pick([0, 0, 1])),
    () => Object.assign(pick(model.graph.input)?.type.tensorType ?? {}, { elemType: pick([1, 2, 7, 8, 9, 11]) }),
    () => Object.assign(model.opsetImport[0], { version: pick([7, 10, 11, 13, 18, 24]) }),
  ];
  const count = pick([0, 1, 1, 1, 2, 3]);
  for (let done = 0; done < count; done++) pick(changes)();
  const bytes = encodeOnnx(model);
  if (count === 0) for (const _ of [0, ...some([0])]) bytes[Math.floor(random() * bytes.length)] = 256 * random();
  return bytes;
}
