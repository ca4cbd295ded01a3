/**
 * The model that `--model` names, compiled ahead of time by the command and at run time for the native back end,
 * beside onnxruntime. Its inputs must be f32, and fixed but for the batch; `--dim` fixes the others, or the batch too.
 */
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, parse, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { gzipSync } from 'node:zlib';
import { compare } from '../compare.js';
import { mapValues, randomOperands } from '../data.js';
import { loadEinloom } from '../setup.js';

const BATCH = 64;
const inRoot = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));

/** The reader and writer of ONNX files, which are not public. */
async function loadFileLayer(folder) {
  const { buildSync } = await import('esbuild');
  const outfile = join(folder, 'file.js');
  buildSync({ entryPoints: [inRoot('src/onnx/file.ts')], bundle: true, format: 'esm', outfile });
  return import(pathToFileURL(outfile));
}

/** onnxruntime holds its inputs to the declared shapes, so it gets a copy in which the batch is symbolic. */
function withOpenBatch(proto, inputs) {
  const { graph } = structuredClone(proto);
  for (const { name, type } of graph.input) if (inputs.includes(name)) type.tensorType.shape.dim[0] = { dimParam: 'n' };
  for (const { type } of graph.output) delete type.tensorType.shape;
  return { ...proto, graph: { ...graph, valueInfo: [] } };
}

/** A shape written into the graph ties onnxruntime to the file's own batch. */
async function takesBatches(engine, job) {
  try {
    const kernel = await (await engine.load())(job, job.tensors());
    await kernel.run();
    await kernel.dispose();
    return true;
  } catch {
    return false;
  }
}

export function compileModel(path, out, flags) {
  execFileSync(process.execPath, [inRoot('dist/cli/main.js'), 'compile', path, '--out', out, ...flags]);
  const [script, code] = ['js', 'wasm'].map((extension) => join(out, `${parse(path).name}.${extension}`));
  return { script, gzipped: gzipSync(readFileSync(script)).length + gzipSync(readFileSync(code)).length };
}

const timed = (kernel, inputs) => ({
  run: () => mapValues(kernel.runSync(inputs), ({ data }) => data),
  dispose: () => kernel.dispose(),
});

export const prepareCompiled = async ({ script }, { inputs }) =>
  timed(await (await import(pathToFileURL(script))).load(), inputs);
const prepareNative = async ({ model }, { inputs }) => timed(await model(), inputs);

async function jobsFor(path, folder, fixed) {
  const dims = Object.fromEntries(fixed.map((pair) => pair.split('=')).map(([name, size]) => [name, Number(size)]));
  const flags = fixed.flatMap((pair) => ['--dim', pair]);
  await loadEinloom();
  const [{ readOnnx }, { decodeOnnx, encodeOnnx }] = [
    await import('../../dist/io/index.js'),
    await loadFileLayer(folder),
  ];
  const bytes = readFileSync(path);
  const [model, proto] = [readOnnx(bytes, { dims }), decodeOnnx(bytes)];
  const job = (name, batchSize, { script, gzipped }, plannedFor = 1) => {
    const inputs = model.inputs.map((input) => {
      const { dim } = proto.graph.input.find((value) => value.name === input).type.tensorType.shape;
      const shape = [batchSize, ...dim.slice(1).map(({ dimValue, dimParam }) => dims[dimParam] ?? dimValue)];
      return [input, randomOperands({ name: input, shapes: [shape] })[0]];
    });
    return {
      name,
      group: parse(path).name,
      flops: 2 * model.count({ batchSize }).multiplyAdds,
      details: { gzipped },
      tensors: () => ({ inputs: Object.fromEntries(inputs) }),
      script,
      model: () => model.compile({ backend: 'native', batchSize: plannedFor }),
      graph: batchSize === 1 ? bytes : encodeOnnx(withOpenBatch(proto, model.inputs)),
    };
  };
  const asItIs = compileModel(path, join(folder, 'default'), flags);
  console.log(`The module without its weights is ${asItIs.gzipped} bytes gzipped.`);
  if (fixed.length > 0) return [job('batch-1', 1, asItIs)];
  const planned = compileModel(path, join(folder, 'planned'), ['--batch-size', String(BATCH)]);
  return [
    job('batch-1', 1, asItIs),
    job(`batch-${BATCH}`, BATCH, asItIs),
    job(`batch-${BATCH}-planned`, BATCH, planned, BATCH),
  ];
}

export async function run(options) {
  if (options.model === undefined) {
    console.error('This suite needs --model FILE.onnx.');
    return { failed: true };
  }
  const folder = mkdtempSync(join(tmpdir(), 'einloom-'));
  try {
    writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
    const jobs = await jobsFor(resolve(process.env.INIT_CWD ?? '.', options.model), folder, options.dim);
    const peers = options.engines.filter(({ name }) => name.startsWith('ort'));
    if (peers.length > 0 && jobs.length > 1 && !(await takesBatches(peers[0], jobs[1]))) {
      console.log('onnxruntime runs this file on one example only.');
      for (const job of jobs.slice(1)) job.without = peers.map(({ name }) => name);
    }
    const compiled = { name: 'einloom', role: 'subject', form: 'script', load: async () => prepareCompiled };
    const native = options.engines
      .filter(({ role }) => role === 'native subject')
      .map((engine) => ({ ...engine, form: 'model', load: async () => prepareNative }));
    return await compare(jobs, { ...options, engines: [compiled, ...native, ...peers] });
  } finally {
    rmSync(folder, { recursive: true });
  }
}
