/** `einloom/esbuild`: imports a spec as the module that `einloom compile` writes. */
import { relative } from 'node:path';
import type { OnLoadResult, PartialMessage, Plugin } from 'esbuild';
import { checkPluginOptions, compileSpecFile, type PluginOptions, SPEC_FILES, type SpecFailure } from './plugin.js';

export type { ModuleOptions } from '../runtime/standalone/build.js';
export type { PluginOptions } from './plugin.js';

function messageOf({ error, mistake }: SpecFailure, file: string): PartialMessage {
  if (!mistake) return { text: error.message, detail: error };
  const { reason, line, before, after } = mistake;
  // esbuild counts columns in bytes, from 0.
  const location = { file, line, column: Buffer.byteLength(before), lineText: before + after };
  return { text: reason, location, detail: error };
}

function load(path: string, root: string, options: PluginOptions): OnLoadResult {
  const result = compileSpecFile(path, options);
  if ('error' in result) return { errors: [messageOf(result, relative(root, path))], watchFiles: [path] };
  return { contents: result.script, loader: 'js', watchFiles: [path] };
}

/**
 * An esbuild plugin that lets a project write `import { load } from './layer.tn'`. The kernel's code is inside the
 * bundle, so there is no other file to ship.
 *
 * @param options The target and the other options of `einloom compile`.
 * @example
 * // For esbuild's `build`.
 * const options = { entryPoints: ['main.ts'], bundle: true, plugins: [einloomPlugin({ target: 'wasm' })] };
 */
export function einloomPlugin(options: PluginOptions = {}): Plugin {
  checkPluginOptions(options);
  return {
    name: 'einloom',
    setup(build) {
      const root = build.initialOptions.absWorkingDir ?? process.cwd();
      build.onLoad({ filter: options.filter ?? SPEC_FILES, namespace: 'file' }, ({ path }) =>
        load(path, root, options),
      );
    },
  };
}
