/** The inputs and outputs of an exported file: as the source file declared them, or else as the model has them. */

import type { ElementType } from '../../base/dtype.js';
import type { Named } from '../../ir/node.js';
import { inputsOf, type Program } from '../../ir/program.js';
import { resized } from '../../ir/resize.js';
import { formatSize, openDimsOf, openSize, type Size, sameSize } from '../../ir/size.js';
import { makeValueInfo } from '../nodes.js';
import type { GraphProto, ValueInfoProto } from '../schema.js';
import type { OnnxType } from '../tensors.js';

/** An input of 4 or 6 bits is given as a byte for each element. */
const PORT_TYPES: Readonly<Partial<Record<ElementType, OnnxType>>> = {
  f32: 'float32',
  f64: 'float64',
  i32: 'int32',
  f16: 'float16',
  bf16: 'bfloat16',
  i8: 'int8',
  u8: 'uint8',
  i6: 'int8',
  i4: 'int8',
};

const dimensionsOf = (port: ValueInfoProto | undefined) => port?.type?.tensorType?.shape?.dim;

/** The program with each open dimension fixed that the source file fixed, such as a batch of 1 that reading opened. */
export function withDeclaredSizes(program: Program, declared: readonly ValueInfoProto[]): Program {
  const sizes = new Map<string, Size>();
  for (const { name, shape } of inputsOf(program, 'input')) {
    const dimensions = dimensionsOf(declared.find((port) => port.name === name));
    for (const [axis, size] of shape.entries()) {
      const [dim] = openDimsOf([size]);
      const fixed = dimensions?.[axis]?.dimValue ?? -1;
      if (dim && fixed >= 0 && sameSize(size, openSize(dim))) sizes.set(dim.name, fixed);
    }
  }
  return sizes.size > 0 ? resized(program, sizes) : program;
}

/** The symbolic sizes of the source file's inputs that were given a number when it was read. */
function fixedSymbols(inputs: readonly Named[], declared: readonly ValueInfoProto[]): Set<string | undefined> {
  const symbols = inputs.flatMap(({ name, node }) =>
    (dimensionsOf(declared.find((port) => port.name === name)) ?? []).flatMap(({ dimParam }, axis) => {
      return dimParam && typeof node.shape[axis] === 'number' ? dimParam : [];
    }),
  );
  return new Set(symbols);
}

/** What the source file declared, with what it left out filled in, and a number for each size that `isFixed`. */
function portOf(
  { name, node }: Named,
  declared: readonly ValueInfoProto[],
  isFixed: (symbol: string | undefined) => boolean,
): ValueInfoProto {
  const sizes = node.shape.map((size) => (typeof size === 'number' ? size : formatSize(size)));
  const own = makeValueInfo(name, PORT_TYPES[node.dtype] as OnnxType, sizes);
  const port = declared.find((other) => other.name === name);
  const tensorType = port?.type?.tensorType;
  if (!tensorType?.elemType) return { ...port, ...own };
  const dim = dimensionsOf(port)?.map((dimension, axis) => {
    const size = node.shape[axis];
    const isOpen = (dimension.dimValue ?? -1) < 0;
    return isOpen && typeof size === 'number' && isFixed(dimension.dimParam) ? { dimValue: size } : dimension;
  });
  const shape = dim ? { ...tensorType.shape, dim } : own.type?.tensorType?.shape;
  return { ...port, name, type: { ...port?.type, tensorType: { ...tensorType, shape } } };
}

/** The declared inputs come first, in their order, whether the program reads them or not. */
export function portsOf(program: Program, declared: GraphProto): Pick<GraphProto, 'input' | 'output'> {
  const given = inputsOf(program, 'input').map((node) => ({ name: node.name, node }));
  const inputs = [...declared.input, ...given.map((input) => portOf(input, declared.input, () => true))];
  const symbols = fixedSymbols(given, declared.input);
  return {
    input: [...new Map(inputs.map((port) => [port.name, port])).values()],
    output: program.outputs.map((output) => portOf(output, declared.output, (symbol) => symbols.has(symbol))),
  };
}
