import { copyFileSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { launch, NO_BROWSER, serve } from '../../scripts/browser.js';
import { standaloneFiles } from '../../src/codegen/standalone/module.js';
import { compile, randomNormal } from '../../src/index.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { buildModule } from '../../src/runtime/standalone/build.js';
import { describeUnless } from '../support/gpu.js';
import { expectClose } from '../support/tensors.js';

const SPEC = 'dim n ~ 300, i = 200, o = 100\ninput x[n, i]\nparam w[i, o]\noutput y[n, o] = x[n, i] * w[i, o]\n';
const ISOLATED = { 'Cross-Origin-Opener-Policy': 'same-origin', 'Cross-Origin-Embedder-Policy': 'require-corp' };
const PAGES = {
  '/plain': {},
  '/isolated': ISOLATED,
  '/no-wasm': { 'Content-Security-Policy': "script-src 'self'" },
  '/no-workers': { ...ISOLATED, 'Content-Security-Policy': "script-src 'self' 'wasm-unsafe-eval'" },
};

function buildSite(folder) {
  writeFileSync(join(folder, 'index.html'), '<script type="module" src="page.js"></script>');
  const hostOf = (flavour) => readFileSync(`dist/hosts/${flavour}.js`, 'utf8');
  for (const [name, options] of Object.entries({ wasm: {}, threads: { threads: 2 }, wgsl: { target: 'wgsl' } })) {
    mkdirSync(join(folder, name));
    for (const [file, bytes] of standaloneFiles({ ...buildModule(parseSpec(SPEC), options, hostOf), name: 'layer' }))
      writeFileSync(join(folder, name, file), bytes);
  }
  const bundle = {
    entryPoints: ['test/browser/page.js'],
    outfile: join(folder, 'page.js'),
    alias: { generated: folder },
  };
  buildSync({ ...bundle, bundle: true, minify: true, format: 'esm', logLevel: 'error' });
  // Where a module looks for its code by default: beside the bundle.
  for (const file of ['wasm/layer.wasm', 'wgsl/layer.wgsl'])
    copyFileSync(join(folder, file), join(folder, file.slice(5)));
}

describeUnless(NO_BROWSER, 'a minified bundle in Chromium', () => {
  const site = { folder: mkdtempSync(join(tmpdir(), 'einloom-')), pages: {} };

  beforeAll(async () => {
    buildSite(site.folder);
    site.server = await serve(site.folder, PAGES);
    site.browser = await launch();
    const reference = await compile(SPEC, {
      params: { w: randomNormal([200, 100], { seed: 2 }) },
      backend: 'reference',
    });
    site.expected = reference.runSync({ x: randomNormal([300, 200], { seed: 1 }) }).y;
  }, 120_000);

  afterAll(async () => {
    await site.browser?.close();
    site.server?.close();
    rmSync(site.folder, { recursive: true });
  });

  /** Calls a function of the page. It goes through a timer, since the driver's own calls are exempt from the page's policy. */
  async function call(path, name, ...args) {
    if (!site.pages[path]) {
      site.pages[path] = await site.browser.newPage();
      await site.pages[path].goto(site.server.origin + path);
    }
    const later = ([key, values]) => new Promise((resolve) => setTimeout(() => resolve(globalThis[key](...values))));
    const outcome = await site.pages[path].evaluate(later, [name, args]);
    if (outcome.values) expectClose({ data: JSON.parse(outcome.values), shape: [300, 100] }, site.expected);
    return outcome;
  }

  test.each([
    ['eager'],
    ['justInTime', SPEC, { backend: 'wasm' }],
    ['justInTime', SPEC, { backend: 'webgpu' }],
    ['aheadOfTime', 'wasm'],
    ['aheadOfTime', 'wgsl'],
  ])('runs %s (%#)', async (...args) => {
    expect(await call('/plain', ...args)).toHaveProperty('values');
  });

  test.each([
    ['justInTime', SPEC, { threads: 2 }],
    ['aheadOfTime', 'threaded', 'threads/layer.wasm'],
  ])('gives the same numbers %s with threads, and without them says why', async (...args) => {
    const [shared, plain, forbidden] = [
      await call('/isolated', ...args),
      await call('/plain', ...args),
      await call('/no-workers', ...args),
    ];
    expect(shared.threads).toEqual({ count: 2 });
    expect(plain).toEqual({
      values: shared.values,
      threads: { count: 1, reason: expect.stringMatching(/cross-origin-isolated/) },
    });
    expect(forbidden).toEqual({
      values: shared.values,
      threads: { count: 1, reason: expect.stringMatching(/worker-src/) },
    });
  });

  test('a policy that forbids WebAssembly is named, with a way out that works', async () => {
    const refusal = {
      name: 'EinloomError',
      code: 'unsupported',
      message: expect.stringMatching(/'wasm-unsafe-eval' to script-src.*webgpu/),
    };
    expect([await call('/no-wasm', 'eager'), await call('/no-wasm', 'aheadOfTime', 'wasm')]).toEqual([
      refusal,
      refusal,
    ]);
    expect(await call('/no-wasm', 'justInTime', SPEC, { backend: 'webgpu' })).toHaveProperty('values');
  });

  test("a module refuses another build's code", async () => {
    expect(await call('/plain', 'aheadOfTime', 'wasm', 'threads/layer.wasm')).toMatchObject({ code: 'file' });
  });
});
