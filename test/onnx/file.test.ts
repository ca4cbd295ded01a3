import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { expect, onTestFinished, test } from 'vitest';
import { readOnnxFile } from '../../src/cli/onnx.js';
import { tensor } from '../../src/index.js';
import { readOnnx } from '../../src/io/index.js';
import { decodeOnnx, encodeOnnx, onnxLength } from '../../src/onnx/file.js';
import { sortedNodes, tensorsOf } from '../../src/onnx/graph.js';
import { floatOf, intOf, intsOf, makeNode, stringOf } from '../../src/onnx/nodes.js';
import { FUNCTION, TENSOR } from '../../src/onnx/schema.js';
import { decodeSparseTensor, decodeTensor, encodeTensor } from '../../src/onnx/tensors.js';
import { create, decodeMessage } from '../../src/onnx/wire.js';
import { Folder } from '../cli/support.js';
import { cached } from '../io/support.js';
import { graphOf, int64, modelOf } from './support.js';

const text = (value) => new TextEncoder().encode(value);
const field = (number, bytes) => new BinaryWriter().tag(number, WireType.LengthDelimited).bytes(bytes).finish();
const adding = (w) =>
  modelOf({ nodes: [makeNode('Add', ['x', 'w'], ['y'])], inputs: { x: ['n', 2] }, initializers: { w } });
const reread = (model, options?) => decodeOnnx(encodeOnnx(model), options);

function external(entries) {
  const externalData = Object.entries(entries).map(([key, value]) => ({ key: text(key), value: text(value) }));
  return adding(create(TENSOR, { dims: [2], dataType: 1, dataLocation: 1, externalData }));
}

test('unknown fields and operators, subgraphs, functions, sparse tensors and metadata are kept', () => {
  const body = graphOf({ nodes: [makeNode('Neg', ['x'], ['inner'])], initializers: { unused: int64([2 ** 63]) } });
  const attributes = { body, alpha: { float: 0.5 }, zero: 0, mode: 'é', axes: [-1, 2 ** 53] };
  const odd = { ...makeNode('Odd', ['x', ''], ['y'], attributes), domain: 'org.example' };
  const model = modelOf({ nodes: [{ ...odd, unknown: [field(6, new Uint8Array([0xff]))] }], inputs: { x: [0, 'n'] } });
  model.graph.sparseInitializer.push({ values: encodeTensor('s', tensor([7])), indices: int64([2]), dims: [2, 2] });
  model.functions.push(create(FUNCTION, { name: 'Odd', node: [makeNode('Constant', [], ['c'], { value: int64(1) })] }));
  model.metadataProps.push({ key: text('author'), value: new Uint8Array([0xe9]) });
  model.unknown = [field(999, text('later'))];
  const copy = reread(model);
  expect(copy).toEqual(model);
  expect(onnxLength(model)).toBe(encodeOnnx(copy).length);
  expect(tensorsOf(copy)).toHaveLength(4);
  expect(decodeSparseTensor(copy.graph.sparseInitializer[0])).toEqual({
    data: Float32Array.of(0, 0, 7, 0),
    shape: [2, 2],
  });
  const [node] = copy.graph.node;
  expect([floatOf(node, 'alpha'), intOf(node, 'zero'), stringOf(node, 'mode')]).toEqual([0.5, 0, 'é']);
  expect([intsOf(node, 'axes'), intOf(node, 'absent')]).toEqual([[-1, 2 ** 53], undefined]);
  expect(() => intOf(node, 'alpha')).toThrow("'alpha' of Odd 'y' must be of type int");
});

test.each([
  ['float32', [0.5, -3]],
  ['float64', [0.1, -3]],
  ['float16', [0.5, -65504]],
  ['bfloat16', [0.5, -(2 ** 100)]],
  ['int64', [-(2 ** 63), 2 ** 63, 5]],
  ['uint64', [2 ** 64, 0]],
  ['int32', [-(2 ** 31), 9]],
  ['uint32', [2 ** 32 - 1]],
  ['int16', [-300]],
  ['uint16', [65535]],
  ['int8', [-128, 127]],
  ['uint8', [255]],
  ['int4', [-8, 7, -1]],
  ['uint4', [15, 0, 3]],
  ['bool', [1, 0]],
])('%s values survive', (type, data) => {
  expect([...decodeTensor(encodeTensor('t', { data, shape: [data.length] }, type)).data]).toEqual(data);
});

test.each([
  [1, 4, 'float', WireType.Bit32, [1.5, -2], [1.5, -2]],
  [11, 10, 'double', WireType.Bit64, [0.1, 2], [0.1, 2]],
  [3, 5, 'int32', WireType.Varint, [-128, 5], [-128, 5]],
  [10, 5, 'int32', WireType.Varint, [0x3c00, 0xc000], [1, -2]],
  [7, 7, 'int64', WireType.Varint, [-1n, 2n ** 40n], [-1, 2 ** 40]],
  [12, 11, 'uint64', WireType.Varint, [2n ** 32n - 1n, 1n], [2 ** 32 - 1, 1]],
])('type %i is read from field %i, packed or not', (dataType, number, write, wire, written, values) => {
  const start = () => new BinaryWriter().tag(1, WireType.Varint).int64(2).tag(2, WireType.Varint).int32(dataType);
  const packed = start().tag(number, WireType.LengthDelimited).fork()[write](written[0])[write](written[1]).join();
  const apart = start().tag(number, wire)[write](written[0]).tag(number, wire)[write](written[1]);
  for (const writer of [packed, apart]) {
    expect([...decodeTensor(decodeMessage(TENSOR, writer.finish())).data]).toEqual(values);
  }
});

test('a value that its type cannot hold is refused', () => {
  expect(() => encodeTensor('t', tensor([128]), 'int8')).toThrow('128, which int8 cannot hold');
  expect(() => encodeTensor('t', tensor([1e6]), 'float16')).toThrow('cannot hold');
});

test('nodes are sorted, by what their subgraphs read too', () => {
  const branch = graphOf({ nodes: [makeNode('Neg', ['a'], ['inner'])] });
  const nodes = [makeNode('If', ['x'], ['y'], { then_branch: branch }), makeNode('Abs', ['x'], ['a'])];
  expect(sortedNodes(nodes)).toEqual([nodes[1], nodes[0]]);
});

test('damaged files are refused, with the cause', () => {
  const whole = encodeOnnx(adding(tensor([1, 2])));
  for (let length = 0; length < whole.length; length++) {
    expect(() => decodeOnnx(whole.subarray(0, length))).toThrow(expect.objectContaining({ code: 'file' }));
  }
  const withNodes = (...nodes) => encodeOnnx(modelOf({ nodes, inputs: { x: [1] } }));
  let nested = new Uint8Array();
  for (let depth = 0; depth < 50; depth++) nested = field(1, field(5, field(6, nested)));
  for (const [bytes, message] of [
    [whole.subarray(0, 30), 'ends in the middle of a field'],
    [text('version https://git-lfs.github.com/spec/v1'), 'Git LFS pointer'],
    [text('hello world'), 'not valid protobuf'],
    [field(7, nested), 'nested more than 100 deep'],
    [encodeOnnx(adding({ ...int64([1]), dims: [2 ** 40, 2 ** 40] })), 'but it has 8'],
    [encodeOnnx(adding({ ...int64([1]), dims: [-1, -1] })), 'negative size'],
    [withNodes(makeNode('Neg', ['b'], ['a']), makeNode('Neg', ['a'], ['b'])), 'has a cycle'],
    [withNodes(makeNode('Neg', ['x'], ['x'])), "defines the value 'x' twice"],
    [withNodes(makeNode('Neg', ['z'], ['y'])), "uses the value 'z'"],
  ]) {
    expect(() => decodeOnnx(bytes, { name: 'm.onnx' })).toThrow(message);
  }
});

test('external data is read from within its file, and from nowhere above the model', () => {
  const externalData = () => new Uint8Array(new Float32Array([1, 2, 3]).buffer);
  const read = (entries) => decodeTensor(reread(external(entries), { externalData }).graph.initializer[0]);
  expect(read({ location: 'w.bin', offset: '4', length: '8' })).toEqual(tensor([2, 3]));
  expect(read({ location: 'sub/w.bin' })).toEqual(tensor([1, 2]));
  expect(() => read({ location: 'w.bin', offset: '8' })).toThrow('has only 12');
  expect(() => read({ location: 'w.bin', length: '4' })).toThrow('takes 8 bytes');
  expect(() => read({ location: 'w.bin', offset: '-4' })).toThrow("offset '-4'");
  for (const location of ['', '../w', 'a/../../w', '/w', '\\w', 'C:w', 'a\\..\\..\\w', 'file:w', 'a\0']) {
    expect(() => read({ location })).toThrow("not a path inside the model's folder");
  }
  expect(() => reread(external({ location: 'w.bin' }))).toThrow('Pass `externalData`');
});

test('the command reads external data only from beside the model', () => {
  const root = mkdtempSync(join(tmpdir(), 'einloom-'));
  onTestFinished(() => rmSync(root, { recursive: true }));
  const path = join(root, 'model', 'm.onnx');
  mkdirSync(join(root, 'model', 'folder'), { recursive: true });
  for (const name of ['outside', 'model/inside']) writeFileSync(join(root, name), new Float32Array([1, 2]));
  symlinkSync(join(root, 'outside'), join(root, 'model', 'link'));
  const read = (location) => {
    writeFileSync(path, encodeOnnx(external({ location })));
    return readOnnxFile(path);
  };
  expect(decodeTensor(read('inside').proto.graph.initializer[0])).toEqual(tensor([1, 2]));
  expect(read('inside').paths).toHaveLength(2);
  expect(() => read('link')).toThrow('a link that leaves');
  expect(() => read('folder')).toThrow('not a regular file');
  expect(() => read('absent')).toThrow('not beside it');
});

test.each(['', 'onnx/'])("a model opens in the Hugging Face cache, from '%s' in its snapshot", (inner) => {
  const folder = new Folder({ outside: new Uint8Array(8) });
  const snapshot = cached(join(folder.path, 'cache'), {
    [`${inner}m.onnx`]: encodeOnnx(external({ location: 'm.data' })),
    [`${inner}m.data`]: new Uint8Array(Float32Array.of(1, 2).buffer),
  });
  const path = join(snapshot, inner, 'm.onnx');
  expect(decodeTensor(readOnnxFile(path).proto.graph.initializer[0])).toEqual(tensor([1, 2]));
  for (const link of [join(folder.path, 'cache/blobs/blob1'), join(snapshot, inner, 'm.data')]) {
    rmSync(link);
    symlinkSync(join(folder.path, 'outside'), link);
    expect(() => readOnnxFile(path)).toThrow('a link that leaves');
  }
});

test('only the range of an external tensor is read', () => {
  const ranges: number[][] = [];
  const read = (...range) => ranges.push(range) && new Uint8Array(Float32Array.of(1, 2).buffer);
  const bytes = encodeOnnx(external({ location: 'w.bin', offset: '9000000000' }));
  expect(readOnnx(bytes, { externalRanges: () => ({ length: 1e10, read }) }).parameters.w).toEqual(tensor([1, 2]));
  expect(ranges).toEqual([[9e9, 9e9 + 8]]);
});

const FAULTY = {
  'in a missing file': external({ location: 'gone.bin' }).graph.initializer[0],
  'outside the folder': external({ location: '../w.bin' }).graph.initializer[0],
  'of the wrong size': { ...int64([1]), dims: [5] },
  'of strings': create(TENSOR, { dims: [1], dataType: 8 }),
};

test.each(Object.entries(FAULTY))('a tensor %s does no harm where no output needs it', (_, faulty) => {
  const model = adding(tensor([1, 2]));
  const constant = (name) => makeNode('Constant', [], [name], { value: { ...faulty } });
  model.graph.initializer.push({ ...faulty, name: 'unread' }, { ...faulty, name: 'idle' });
  model.graph.input.push({ name: 'unread' }, { name: 'caption', type: { tensorType: { elemType: 8 } } });
  model.graph.node.push(makeNode('Neg', ['idle'], ['dead']), constant('lone'));
  model.functions.push(create(FUNCTION, { name: 'Uncalled', node: [constant('c')], output: ['c'] }));
  const imported = readOnnx(encodeOnnx(model));
  expect(imported.apply({ x: tensor([[10, 20]]) })).toEqual({ y: tensor([[11, 22]]) });
  // What is kept is a sound model too, since compression writes it out.
  expect(readOnnx(encodeOnnx(reread(model))).spec).toBe(imported.spec);
  expect(() => readOnnx(encodeOnnx(adding(faulty)))).toThrow("'w'");
});
