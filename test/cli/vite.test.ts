import { join } from 'node:path';
import { einloomPlugin } from 'einloom/vite';
import { build, createServer } from 'vite';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Folder } from './support.js';

const SPEC = 'dim n ~ 4, i = 2\ninput x[n, i]\nparam w[i]\noutput y[n] = x[n, i] * w[i]\n';
const MAIN = `import { load } from './dot.tn';
const kernel = await load({ params: { w: { data: Float32Array.of(10, 1), shape: [2] } } });
export const y = kernel.runSync({ x: { data: Float32Array.of(1, 2, 3, 4), shape: [2, 2] } }).y.data.join();`;

const project = (spec: string | Uint8Array = SPEC) => new Folder({ 'dot.tn': spec, 'main.ts': MAIN });

const settings = (folder: Folder, options = {}) => ({
  root: folder.path,
  configFile: false as const,
  logLevel: 'silent' as const,
  plugins: [einloomPlugin(options)],
  build: { lib: { entry: 'main.ts', formats: ['es' as const], fileName: 'out' } },
});

async function serve(folder: Folder, server = {}) {
  const started = await createServer({ ...settings(folder), server: { middlewareMode: true, ws: false, ...server } });
  onTestFinished(() => started.close());
  return started;
}

test.each([
  ['UTF-8', SPEC],
  ['UTF-16', Buffer.from(`\uFEFF${SPEC}`, 'utf16le')],
])(
  'a build from a spec in %s runs with no file beside it, and has the declarations of the command',
  async (_, spec) => {
    const folder = project(spec);
    await build(settings(folder, { declarations: true }));
    expect(folder.node('-e', "import('./dist/out.js').then(({ y }) => console.log(y))")).toBe('12,34\n');
    folder.einloom('compile', 'dot.tn', '--out', 'made');
    expect(folder.read('dot.d.tn.ts')).toEqual(folder.read('made/dot.d.ts'));
  },
);

const WRONG = SPEC.replace(/output.*/, 'output σ[n] = x[n, i] * W[i]');
const PROBLEM = {
  message: expect.stringContaining("Did you mean 'w'?"),
  loc: { file: expect.stringMatching(/dot\.tn$/), line: 4, column: 24 },
};

test('a mistake fails a build at its place', async () => {
  const failure = await build(settings(project(WRONG))).catch((error) => error);
  expect(failure.errors).toMatchObject([PROBLEM]);
});

test('the server shows a mistake at its place, and follows the spec', async () => {
  const folder = project(WRONG);
  const server = await serve(folder, { watch: { usePolling: true, interval: 20 } });
  const frame = `output σ[n] = x[n, i] * W[i]\n${' '.repeat(24)}^`;
  await expect(server.transformRequest('/dot.tn')).rejects.toMatchObject({ ...PROBLEM, frame });
  for (const [spec, y] of [
    [SPEC, '12,34'],
    [SPEC.replace('= x', '= 2 * x'), '24,68'],
  ]) {
    await vi.waitFor(async () => {
      folder.write('dot.tn', spec);
      expect((await server.ssrLoadModule('/main.ts')).y).toBe(y);
    }, 20_000);
  }
});

test('the server leaves alone `?raw`, and the files that it may not read', async () => {
  const server = await serve(project(), { watch: null });
  expect((await server.ssrLoadModule('/dot.tn?raw')).default).toBe(SPEC);
  await expect(server.transformRequest(`/@fs${join(project().path, 'dot.tn')}`)).rejects.toThrow('Failed to load');
});

test('a filter leaves other specs to other plugins, and a wrong option is refused', async () => {
  await expect(build(settings(project(), { filter: /\.gpu\.tn$/ }))).rejects.toThrow();
  expect(() => einloomPlugin({ traget: 'wgsl' })).toThrow("Did you mean 'target'?");
});
