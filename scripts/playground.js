// Serves the playground on this machine, rebuilding it on each reload, and around it the site of `npm run docs`.
// With --out FOLDER it writes the playground's static files.
import { spawn } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join, parse, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import * as esbuild from 'esbuild';
import { OUTPUT, SITE } from '../site/folders.js';
import { ROOT } from './setup.js';

/** The files of a folder that have an extension, by the rest of their names, as an expression. */
function textsIn(folder, extension) {
  const names = readdirSync(join(ROOT, folder)).filter((name) => name.endsWith(extension));
  const entries = names.sort().map((name) => [parse(name).name, readFileSync(join(ROOT, folder, name), 'utf8')]);
  return JSON.stringify(Object.fromEntries(entries));
}

let hasSite = existsSync(join(OUTPUT, 'docs/index.html'));

/** The site takes a while to build, so that waits until someone follows a link to it. */
function buildManualFor({ path }) {
  if (hasSite || !/^\/($|docs|reference)/.test(path)) return;
  hasSite = true;
  const env = { ...process.env, EINLOOM_IS_BUILT: '1' };
  spawn(process.execPath, [join(SITE, 'build.js')], { env, stdio: 'inherit' });
}

const { values } = parseArgs({ options: { out: { type: 'string' }, port: { type: 'string' } } });
const options = {
  absWorkingDir: join(ROOT, 'playground'),
  entryPoints: {
    index: 'index.html',
    benchmark: 'benchmark.html',
    icon: 'icon.svg',
    style: 'style.css',
    main: 'page/main.ts',
    measure: 'page/benchmark.ts',
    worker: 'worker/main.ts',
  },
  outdir: values.out ? resolve(process.env.INIT_CWD ?? '.', values.out) : join(OUTPUT, 'playground'),
  loader: { '.html': 'copy', '.svg': 'copy' },
  define: {
    HOSTS: textsIn('dist/hosts', '.js'),
    SPECS: textsIn('examples', '.tn'),
    WORKLOADS: readFileSync(join(ROOT, 'bench/workloads.json'), 'utf8'),
  },
  bundle: true,
  minify: true,
  format: 'esm',
  target: 'es2022',
  logLevel: 'warning',
};

if (values.out) {
  await esbuild.build(options);
  console.log(`Wrote the playground to ${options.outdir}. Any static server can serve it.`);
} else {
  mkdirSync(OUTPUT, { recursive: true });
  const context = await esbuild.context({ ...options, write: false, sourcemap: true });
  const { port } = await context
    .serve({
      host: '127.0.0.1',
      port: values.port && Number(values.port),
      servedir: OUTPUT,
      fallback: join(ROOT, 'playground/no-manual.html'),
      onRequest: buildManualFor,
    })
    .catch((error) => {
      console.error(`Cannot serve the playground: ${error.message}`);
      process.exit(1);
    });
  console.log(`The playground is at http://127.0.0.1:${port}/playground/ (Ctrl+C stops it).`);
}
