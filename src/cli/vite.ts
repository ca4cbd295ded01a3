/** `einloom/vite`: imports a spec as the module that `einloom compile` writes. */
import type { Plugin } from 'vite';
import { checkPluginOptions, compileSpecFile, type PluginOptions, SPEC_FILES, type SpecFailure } from './plugin.js';

export type { ModuleOptions } from '../runtime/standalone/build.js';
export type { PluginOptions } from './plugin.js';

/** Vite counts columns in UTF-16 units, from 0. */
function problemOf({ error, mistake }: SpecFailure, id: string) {
  if (!mistake) return { message: error.message, id };
  const { reason, line, before, after } = mistake;
  const frame = `${before}${after}\n${before.replace(/[^\t]/gu, ' ')}^`;
  return { message: reason, id, loc: { file: id, line, column: before.length }, frame };
}

/**
 * A Vite plugin that lets a project write `import { load } from './layer.tn'`, in the development server and in a
 * build. The kernel's code is inside the bundle, so there is no other file to ship.
 *
 * @param options The options of `einloom compile`, which files to take, and whether to write their types.
 * @example
 * const config = { plugins: [einloomPlugin({ declarations: true })] }; // The default export of vite.config.ts.
 */
export function einloomPlugin(options: PluginOptions = {}): Plugin {
  checkPluginOptions(options);
  // An id with a query, such as `?raw`, is not for the module itself.
  const takes = (id: string): boolean => !id.includes('?') && id.search(options.filter ?? SPEC_FILES) >= 0;
  let isBuild = false;
  return {
    name: 'einloom',
    enforce: 'pre',
    configResolved({ command }) {
      isBuild = command === 'build';
    },
    // A build could not read a spec in UTF-16. The server must read the file itself, to check that it is one to serve.
    load(id) {
      if (!isBuild || !takes(id)) return undefined;
      this.addWatchFile(id);
      return '';
    },
    transform(_, id) {
      if (!takes(id)) return undefined;
      const result = compileSpecFile(id, options);
      if ('error' in result) return this.error(problemOf(result, id));
      return { code: result.script, map: { mappings: '' }, moduleType: 'js' };
    },
  };
}
