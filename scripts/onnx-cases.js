/**
 * Runs ONNX's node cases through the importer. It reads the sources, so after a build it is run as
 *
 *     npx esbuild scripts/onnx-cases.js --bundle --platform=node --format=esm --packages=external |
 *       node --input-type=module - FOLDER [PATTERN] [BACKEND]
 *
 * FOLDER has a folder for each case, with `model.onnx` and `test_data_set_0`. Each case that does not pass is printed.
 *
 * The cases give shapes, axes and bounds as inputs, where exporters write constants. So a case that cannot be imported
 * as it stands is tried again with such inputs as initializers, and is counted apart.
 */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ARRAYS } from '../src/base/dtype.js';
import { givenInputs } from '../src/nn/graph.js';
import { decodeOnnx } from '../src/onnx/file.js';
import { importOnnx } from '../src/onnx/import/import.js';
import { TENSOR } from '../src/onnx/schema.js';
import { decodeTensor, typeOf } from '../src/onnx/tensors.js';
import { decodeMessage } from '../src/onnx/wire.js';

/** ONNX's own relative tolerance. 16-bit floats are computed in f32, so theirs is two steps of their own rounding. */
const RELATIVE = { float16: 2e-3, bfloat16: 2 ** -6, other: 1e-3 };
const ABSOLUTE = 1e-7;

function readTensor(folder, name) {
  return decodeMessage(TENSOR, readFileSync(join(folder, 'test_data_set_0', `${name}.pb`)));
}

/** The model, with as few of its inputs made constant as will do: none, the integers, all but the first, or all. */
function imported(proto, inputs) {
  const isInteger = ({ dataType }) => !typeOf(dataType)?.includes('float');
  const choices = [[], inputs.slice(1).filter(isInteger), inputs.slice(1), inputs];
  for (const constants of choices) {
    const graph = { ...proto.graph, initializer: [...proto.graph.initializer, ...constants] };
    try {
      return {
        model: importOnnx({ ...proto, graph }, { openBatch: false }).model,
        isAsItStands: constants.length === 0,
      };
    } catch (error) {
      if (constants === inputs || !/not known before a run/.test(error.message)) throw error;
    }
  }
}

function difference(found, tensor) {
  const { data, shape } = decodeTensor(tensor);
  if (String(found.shape) !== String(shape)) return `has shape [${found.shape}], not [${shape}]`;
  const type = typeOf(tensor.dataType);
  const relative = type.includes('float') ? (RELATIVE[type] ?? RELATIVE.other) : 0;
  const isClose = (value, right) =>
    Object.is(value, right) ||
    Math.abs(value - right) <= ABSOLUTE + relative * Math.min(Math.abs(right), Number.MAX_VALUE / 2);
  const at = data.findIndex((right, place) => !isClose(found.data[place], right));
  return at < 0 ? undefined : `has ${found.data[at]} at ${at}, not ${data[at]}`;
}

async function outcomeOf(folder, backend) {
  const proto = decodeOnnx(readFileSync(join(folder, 'model.onnx')));
  if ([...proto.graph.input, ...proto.graph.output].some(({ type }) => !type.tensorType))
    return ['refused', 'It has sequences or optional values.'];
  const inputs = proto.graph.input.map(({ name }, at) => ({ ...readTensor(folder, `input_${at}`), name }));
  const { model, isAsItStands } = imported(proto, inputs);
  const given = givenInputs(model.contents.program).map(({ name, dtype }) => {
    const { data, shape } = decodeTensor(inputs.find((input) => input.name === name));
    return [name, { data: new ARRAYS[dtype](data), shape }];
  });
  const kernel = await model.compile({ backend });
  const results = await kernel.run(Object.fromEntries(given));
  kernel.dispose();
  for (const [at, { name }] of proto.graph.output.entries()) {
    const problem = difference(results[name], readTensor(folder, `output_${at}`));
    if (problem) return ['wrong', `'${name}' ${problem}.`];
  }
  return [isAsItStands ? 'passed' : 'passed with constant inputs'];
}

const [root, pattern = '', backend = 'reference'] = process.argv.slice(2);
const counts = {};
for (const name of readdirSync(root).filter((each) => new RegExp(pattern).test(each))) {
  const [outcome, reason] = await outcomeOf(join(root, name), backend).catch((error) => [
    error.name === 'EinloomError' ? 'refused' : 'failed',
    error.message,
  ]);
  counts[outcome] = (counts[outcome] ?? 0) + 1;
  if (reason) console.log(`${name}: ${outcome}. ${reason}`);
}
console.table(counts);
