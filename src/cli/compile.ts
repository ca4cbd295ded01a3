import { parse } from 'node:path';
import { gzipSync } from 'node:zlib';
import { Command } from 'commander';
import { EinloomError } from '../base/errors.js';
import { formatBytes, formatTable } from '../base/units.js';
import { standaloneFiles } from '../codegen/standalone/module.js';
import { checkTuning, type Tuning } from '../codegen/wgsl/tiles.js';
import { printable } from '../io/bytes.js';
import { buildModule, checkTarget, type ModuleOptions } from '../runtime/standalone/build.js';
import { readText, writeFiles } from './files.js';
import { readHost } from './hosts.js';
import { dimOption, examples, objectiveOption, plannedBatchOption, targetOption, threadsOption } from './options.js';
import { readSource, type SourceOptions } from './program.js';

interface Options extends Omit<ModuleOptions, 'tuning'>, SourceOptions {
  readonly out: string;
  readonly tuning?: string;
}

function readTuning(path: string | undefined): Tuning | undefined {
  try {
    return path === undefined ? undefined : checkTuning(JSON.parse(readText(path)));
  } catch (cause) {
    throw cause instanceof SyntaxError
      ? new EinloomError('file', `${path} is not JSON: ${printable(cause.message)}.`, { cause })
      : cause;
  }
}

const flagOf = (option: string): string => `--${option.replace(/[A-Z]/g, '-$&').toLowerCase()}`;

function compileSpec(path: string, options: Options): void {
  const settings = { ...options, tuning: readTuning(options.tuning) };
  checkTarget(settings, flagOf);
  const { program, weights, paths: sources } = readSource(path, options);
  const files = standaloneFiles({ ...buildModule(program, settings, readHost), weights, name: parse(path).name });
  const paths = writeFiles(options.out, files, sources);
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
  .argument('<spec>', 'a .tn file, or a model (.onnx, or saved as .safetensors), whose weights go to SPEC.weights')
  .addOption(targetOption())
  .requiredOption('--out <folder>', 'where to write the module')
  .addOption(objectiveOption())
  .addOption(threadsOption())
  .addOption(dimOption())
  .addOption(plannedBatchOption())
  .option('--relaxed-simd', 'use fused multiply-add, which is faster, but which Node 20 and Safari refuse')
  .option('--tuning <file>', 'for wgsl: the saved JSON of autotune')
  .addHelpText(
    'after',
    examples(
      'compile layer.tn --target wasm --out kernels',
      'compile layer.tn --target wgsl --out kernels',
      'compile model.onnx --batch-size 16 --out kernels',
    ),
  )
  .action(compileSpec);
