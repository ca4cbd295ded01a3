/** `einloom compile`: writes a program as a stand-alone module or a C library. */
import { parse } from 'node:path';
import { gzipSync } from 'node:zlib';
import { Command } from 'commander';
import { sumOf } from '../base/totals.js';
import { formatBytes, formatTable } from '../base/units.js';
import { writeLibrary } from '../codegen/c/library.js';
import type { MachineName } from '../codegen/cpu/machine.js';
import type { Planner } from '../codegen/order/order.js';
import { standaloneFiles } from '../codegen/standalone/module.js';
import { checkTuning, type Tuning } from '../codegen/wgsl/tiles.js';
import { findOrder } from '../plan/search.js';
import { buildModule, checkTarget, type ModuleOptions } from '../runtime/standalone/build.js';
import { readJson, writeFiles } from './files.js';
import { readHost } from './hosts.js';
import { describeMachine, machineFor } from './machine.js';
import {
  dimOption,
  examples,
  fixOption,
  machineOption,
  objectiveOption,
  plannedBatchOption,
  targetOption,
  threadsOption,
} from './options.js';
import { readSource, type SourceOptions } from './program.js';

interface CompileFlags extends Omit<ModuleOptions, 'target' | 'tuning'>, SourceOptions {
  readonly target: 'wasm' | 'wgsl' | 'c';
  readonly machine?: MachineName;
  readonly out: string;
  readonly tuning?: string;
}

const readTuning = (path: string | undefined): Tuning | undefined =>
  path === undefined ? undefined : checkTuning(readJson(path) as Tuning);

const flagOf = (option: string): string => `--${option.replace(/[A-Z]/g, '-$&').toLowerCase()}`;

function compileToC(path: string, machine: MachineName, options: CompileFlags): void {
  const { program, weights, paths: sources } = readSource(path, options);
  const { name } = parse(path);
  const planner: Planner = (network) => findOrder(network, { objective: options.objective });
  const { prefix, header, source } = writeLibrary(program, { name, machine, planner, weights });
  const files = new Map([
    [`${name}.c`, source],
    [`${name}.h`, [header]],
  ]);
  const paths = writeFiles(options.out, files, sources);
  const sizes = [...files.values()].map((parts) => formatBytes(sumOf(parts.map(({ length }) => length))));
  console.log(
    formatTable(
      paths.map((written, at) => [written, sizes[at]]),
      [1],
    ),
  );
  console.log(`The functions are ${prefix}_workspace_size, ${prefix}_bind and ${prefix}_run.`);
  console.log(`Written for ${describeMachine(machine, options)}.`);
}

function compileToModule(path: string, settings: ModuleOptions, options: CompileFlags): void {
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

function compileSpec(path: string, options: CompileFlags): void {
  const settings = { ...options, tuning: readTuning(options.tuning) };
  checkTarget(settings, flagOf);
  const machine = machineFor(options);
  if (machine) compileToC(path, machine, options);
  else compileToModule(path, settings as ModuleOptions, options);
}

export const compileCommand = new Command('compile')
  .description(
    'write a spec as a stand-alone module (SPEC.js, SPEC.d.ts, and SPEC.wasm or SPEC.wgsl), or as SPEC.c and SPEC.h',
  )
  .argument(
    '<spec>',
    'a .tn file, or a model (.onnx, or saved as .safetensors), whose weights go to SPEC.weights or SPEC.c',
  )
  .addOption(targetOption())
  .addOption(machineOption())
  .requiredOption('--out <folder>', 'where to write the module')
  .addOption(objectiveOption())
  .addOption(threadsOption())
  .addOption(dimOption())
  .addOption(fixOption())
  .addOption(plannedBatchOption())
  .option('--relaxed-simd', 'use fused multiply-add, which is faster, but which Node 20 and Safari refuse')
  .option('--tuning <file>', 'for wgsl: the saved JSON of autotune')
  .addHelpText(
    'after',
    examples(
      'compile layer.tn --target wasm --out kernels',
      'compile layer.tn --target wgsl --out kernels',
      'compile layer.tn --target c --machine avx2 --out kernels',
      'compile model.onnx --batch-size 16 --out kernels',
    ),
  )
  .action(compileSpec);
