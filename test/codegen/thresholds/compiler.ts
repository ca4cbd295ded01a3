/**
 * A copy of the compiler whose constants can be changed. With it a test shows that a program does cross a
 * threshold, and brings one that lies at hundreds of megabytes within reach.
 */
import { readFileSync } from 'node:fs';
import { relative, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { compileFunction } from 'node:vm';
import { build } from 'esbuild';

export const SOURCE = fileURLToPath(new URL('../../../src', import.meta.url));

const DECLARATION = /^(export )?const ([A-Z][A-Z_0-9]*) = ([\d({A-Z][^;\n]*);/gm;

const ENTRY = `
  export * as e from './index.js';
  export { WASM_PORTABLE } from './codegen/cpu/machine.js';
  export { peakBytes, planCpu } from './codegen/cpu/plan.js';
  export { verifyStage } from './codegen/explain/inspect.js';
  export { hintedBytes, multiplyAddsPerRun, timesRun, workOf } from './codegen/loop-nest.js';
  export { observePasses } from './codegen/stages.js';
  export { writeWgsl } from './codegen/wgsl/generate.js';
  export { DEFAULT_LIMITS } from './codegen/wgsl/manifest.js';
  export { planWgsl } from './codegen/wgsl/plan.js';
  export { findOrder } from './plan/search.js';
  export { programOf } from './runtime/compile.js';
  export { setHostMachine } from './runtime/wasm/features.js';
  export { generate } from './runtime/wasm/jit.js';`;

/** The code that runs must be the code that was inspected, whatever the engine. */
const MACHINE_SETTER = 'export function setHostMachine(machine) { hostMachine = () => machine; }';

/** The module's text, with each constant a variable that is registered as `folder/file NAME`. */
function withVariables(path: string): string {
  const file = relative(SOURCE, path).replaceAll(sep, '/').replace(/\.ts$/, '');
  const text = readFileSync(path, 'utf8') + (file === 'runtime/wasm/features' ? MACHINE_SETTER : '');
  return text.replace(
    DECLARATION,
    (_, exported = '', name, value) =>
      `${exported}let ${name} = ${value}; tunables.set('${file} ${name}', { value: ${name}, set(to) { ${name} = to; } });`,
  );
}

const { outputFiles } = await build({
  stdin: { contents: ENTRY, resolveDir: SOURCE },
  bundle: true,
  write: false,
  format: 'cjs',
  alias: { '#native': `${SOURCE}/runtime/native/absent.ts` },
  plugins: [
    {
      name: 'variables',
      setup: (bundler) =>
        bundler.onLoad({ filter: /\.ts$/ }, ({ path }) => ({ contents: withVariables(path), loader: 'ts' })),
    },
  ],
});

/** Each constant by `folder/file NAME`, with its value in the source. */
export const tunables = new Map<string, { value: unknown; set(to: unknown): void }>();

const bundle = { exports: {} };
compileFunction(outputFiles[0].text, ['module', 'tunables'])(bundle, tunables);

export const compiler = bundle.exports;
export const { e } = compiler;

compiler.observePasses(compiler.verifyStage);
