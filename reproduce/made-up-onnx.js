import { BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { randomNormal } from 'einloom';

/** A protobuf message from pairs of a field's number and its value: a number, a string or bytes. */
function message(...fields) {
  const writer = new BinaryWriter();
  for (const [number, value] of fields) {
    if (typeof value === 'number') writer.tag(number, WireType.Varint).uint32(value);
    else writer.tag(number, WireType.LengthDelimited).bytes(Buffer.from(value));
  }
  return writer.finish();
}

const node = (type, inputs, output) => [1, message(...inputs.map((name) => [1, name]), [2, output], [4, type])];

function weight(name, shape) {
  const { data } = randomNormal(shape, { seed: shape[0], std: shape[0] ** -0.5 });
  return [5, message(...shape.map((size) => [1, size]), [2, 1], [8, name], [9, data.buffer])];
}

function floats(name, shape) {
  const sizes = message(...shape.map((size) => [1, message([1, size])]));
  return message([1, name], [2, message([1, message([1, 1], [2, sizes])])]);
}

/** An ONNX file of an untrained classifier of 28 x 28 images, with one hidden layer. */
export function madeUpOnnx() {
  const graph = message(
    node('Flatten', ['image'], 'pixels'),
    node('MatMul', ['pixels', 'hidden'], 'sums'),
    node('Relu', ['sums'], 'features'),
    node('MatMul', ['features', 'head'], 'scores'),
    [2, 'made up'],
    weight('hidden', [784, 16]),
    weight('head', [16, 10]),
    [11, floats('image', [1, 1, 28, 28])],
    [12, floats('scores', [1, 10])],
  );
  return message([1, 8], [7, graph], [8, message([2, 13])]);
}
