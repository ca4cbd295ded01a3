import { readFileSync } from 'node:fs';
import { parse } from 'node:path';
import { gzipSync } from 'node:zlib';
import { Command } from 'commander';
import { type StandaloneKernel, standaloneFiles } from '../codegen/standalone/module.js';
import { PORTABLE, RELAXED } from '../codegen/wasm/engine.js';
import { planWasm } from '../codegen/wasm/generate.js';
import { writeWgsl } from '../codegen/wgsl/generate.js';
import { DEFAULT_LIMITS } from '../codegen/wgsl/manifest.js';
import { planWgsl } from '../codegen/wgsl/plan.js';
import { checkTuning, type Tuning } from '../codegen/wgsl/tiles.js';
import { EinloomError } from '../ir/errors.js';
import type { Program } from '../ir/program.js';
import { signatureOf } from '../ir/signature.js';
import { formatBytes, formatTable } from '../ir/units.js';
import type { Network, Objective, Order } from '../plan/network.js';
import { findOrder } from '../plan/search.js';
import { generate } from '../runtime/wasm/jit.js';
import { readText, writeFiles } from './files.js';
import { examples, objectiveOption, targetOption, threadsOption } from './options.js';
import { readSource } from './program.js';

interface Options {
  readonly target: 'wasm' | 'wgsl';
  readonly out: string;
  readonly objective: Objective;
  readonly threads: number;
  readonly relaxedSimd?: boolean;
  readonly tuning?: string;
}

function readTuning(path: string | undefined): Tuning | undefined {
  try {
    return path === undefined ? undefined : checkTuning(JSON.parse(readText(path)));
  } catch (cause) {
    throw cause instanceof SyntaxError
      ? new EinloomError('file', `${path} is not JSON: ${cause.message}`, { cause })
      : cause;
  }
}

function build(program: Program, options: Options): Pick<StandaloneKernel, 'flavour' | 'manifest' | 'code'> {
  const { objective, threads, relaxedSimd } = options;
  const planner = (network: Network): Order => findOrder(network, { objective });
  const stray =
    options.target === 'wgsl'
      ? (relaxedSimd && '--relaxed-simd') || (threads > 1 && '--threads')
      : options.tuning && '--tuning';
  if (stray) throw new EinloomError('argument', `${stray} does not apply to --target ${options.target}.`);
  if (options.target === 'wgsl') {
    const { code, manifest } = writeWgsl(
      planWgsl(program, { limits: DEFAULT_LIMITS, tuning: readTuning(options.tuning) }, planner),
    );
    return { flavour: 'webgpu', manifest, code: new TextEncoder().encode(code) };
  }
  const { bytes, manifest } = generate(planWasm(program, relaxedSimd ? RELAXED : PORTABLE, planner, threads));
  return { flavour: threads > 1 ? 'threads' : 'wasm', manifest, code: bytes };
}

function compileSpec(path: string, options: Options): void {
  const { program, weights } = readSource(path);
  const built = build(program, options);
  const host = readFileSync(new URL(`../hosts/${built.flavour}.js`, import.meta.url), 'utf8');
  const files = standaloneFiles({ ...built, host, weights, name: parse(path).name, signature: signatureOf(program) });
  const paths = writeFiles(options.out, files, [path]);
  const sizes = (bytes: Uint8Array): string[] => [
    formatBytes(bytes.length),
    `${formatBytes(gzipSync(bytes).length)} gzipped`,
  ];
  console.log(
    formatTable(
      [...files.values()].map((bytes, at) => [paths[at], ...sizes(bytes)]),
      [1, 2],
    ),
  );
}

export const compileCommand = new Command('compile')
  .description('write a spec as a stand-alone module: SPEC.js, SPEC.d.ts, and SPEC.wasm or SPEC.wgsl')
  .argument('<spec>', 'a .tn file, or a model saved as .safetensors, whose weights go to SPEC.weights')
  .addOption(targetOption())
  .requiredOption('--out <folder>', 'where to write the module')
  .addOption(objectiveOption())
  .addOption(threadsOption())
  .option('--relaxed-simd', 'use fused multiply-add, which is faster, but which Node 20 and Safari refuse')
  .option('--tuning <file>', 'for wgsl: the saved JSON of autotune')
  .addHelpText(
    'after',
    examples('compile layer.tn --target wasm --out kernels', 'compile layer.tn --target wgsl --out kernels'),
  )
  .action(compileSpec);
