import { readFileSync } from 'node:fs';
import { parse } from 'node:path';
import { gzipSync } from 'node:zlib';
import { Command, Option } from 'commander';
import { type StandaloneKernel, standaloneFiles } from '../codegen/standalone/module.js';
import { PORTABLE, RELAXED } from '../codegen/wasm/engine.js';
import { planWasm } from '../codegen/wasm/generate.js';
import type { Program } from '../ir/program.js';
import { signatureOf } from '../ir/signature.js';
import { formatBytes, formatTable } from '../ir/units.js';
import type { Network, Objective, Order } from '../plan/network.js';
import { findOrder } from '../plan/search.js';
import { generate } from '../runtime/wasm/jit.js';
import { writeFiles } from './files.js';
import { examples, objectiveOption, threadsOption } from './options.js';
import { readProgram } from './program.js';

interface Options {
  readonly target: 'wasm' | 'wgsl';
  readonly out: string;
  readonly objective: Objective;
  readonly threads: number;
  readonly relaxedSimd?: boolean;
}

function build(program: Program, options: Options): Pick<StandaloneKernel, 'flavour' | 'manifest' | 'code'> {
  const { objective, threads, relaxedSimd } = options;
  const planner = (network: Network): Order => findOrder(network, { objective });
  const { bytes, manifest } = generate(planWasm(program, relaxedSimd ? RELAXED : PORTABLE, planner, threads));
  return { flavour: threads > 1 ? 'threads' : 'wasm', manifest, code: bytes };
}

function compileSpec(path: string, options: Options): void {
  const program = readProgram(path);
  const built = build(program, options);
  const host = readFileSync(new URL(`../hosts/${built.flavour}.js`, import.meta.url), 'utf8');
  const files = standaloneFiles({ ...built, host, name: parse(path).name, signature: signatureOf(program) });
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
  .argument('<spec>', 'a .tn file')
  .addOption(new Option('--target <target>', 'the kind of kernel').choices(['wasm', 'wgsl']).default('wasm'))
  .requiredOption('--out <folder>', 'where to write the module')
  .addOption(objectiveOption())
  .addOption(threadsOption())
  .option('--relaxed-simd', 'use fused multiply-add, which is faster, but which Node 20 and Safari refuse')
  .addHelpText(
    'after',
    examples('compile layer.tn --target wasm --out kernels', 'compile layer.tn --target wgsl --out kernels'),
  )
  .action(compileSpec);
