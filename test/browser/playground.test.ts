import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { unzipSync } from 'fflate';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { launch, NO_BROWSER, serve } from '../../scripts/browser.js';
import { Folder, ROOT } from '../cli/support.js';
import { describeUnless } from '../support/gpu.js';

const X = '<u>*/</svg>';
const Y = '</script><img src=x onerror=alert(1)>';
const SPEC = `# <img src=x onerror=alert(1)> & é
dim n ~ 2, i = 2, j = 3
input "${X}"[n, i]
param a[i, j], b[j]
output "${Y}"[n] = "${X}"[n, i] * a[i, j] * b[j]
`;
const USE = `import { load } from './a-b.js';
const tensor = (shape, ...values) => ({ data: Float32Array.from(values), shape });
const kernel = await load({ params: { a: tensor([2, 3], 1, 0, 0, 0, 1, 1), b: tensor([3], 1, 2, 3) } });
console.log(kernel.runSync({ '${X}': tensor([2, 2], 1, 2, 3, 4) })['${Y}'].data.join());`;

describeUnless(NO_BROWSER, 'the playground in Chromium', () => {
  const folder = mkdtempSync(join(tmpdir(), 'einloom-'));
  const complaints: string[] = [];
  let [server, browser, page] = [];

  const settled = () => page.waitForSelector('#status:is([data-state=done], [data-state=failed])');
  const text = (selector: string) => page.textContent(selector);
  // The driver's own clicks wait for frames, which are slow without a GPU.
  const click = (selector: string) => page.dispatchEvent(`${selector}:enabled`, 'click');

  async function open(spec: string, more = {}) {
    const hash = `#${new URLSearchParams({ spec, ...more })}`;
    await page.evaluate(
      (next) =>
        new Promise((resolve) => {
          addEventListener('hashchange', () => resolve(true), { once: true });
          location.hash = next;
        }),
      hash,
    );
    await settled();
  }

  async function run() {
    await click('#run');
    await page.waitForSelector('.finding:is(.good, .bad)');
    return text('#findings');
  }

  beforeAll(async () => {
    execFileSync(process.execPath, [join(ROOT, 'scripts/playground.js'), '--out', folder]);
    [server, browser] = await Promise.all([serve(folder), launch()]);
    page = await browser.newPage({ viewport: { width: 360, height: 640 } });
    page.on('pageerror', (error) => complaints.push(String(error)));
    page.on('console', (message) => message.type() === 'error' && complaints.push(message.text()));
    await page.goto(`${server.origin}/#${new URLSearchParams({ spec: SPEC, name: '../a b' })}`);
    await settled();
  }, 120_000);

  afterEach(() => expect(complaints).toEqual([]));

  afterAll(async () => {
    await browser?.close();
    server?.close();
    rmSync(folder, { recursive: true });
  });

  test('a link brings a spec, whose markup stays text, and the page fits a phone', async () => {
    for (const part of ['#editor', '#diagram', '#trees', '#naive-trees', '#kernels', '#inputs', '#declarations'])
      expect(await text(part)).toContain(X);
    expect(await text('#trees')).toMatch(/optimal order.*once6.*/);
    expect(await page.locator('main :is(u, img[src=x], script)').count()).toBe(0);
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);
  });

  test('the download is what the command writes, and it runs', async () => {
    const [download] = await Promise.all([page.waitForEvent('download'), click('#download')]);
    const files = unzipSync(readFileSync(await download.path()));
    expect(Object.keys(files)).toEqual(['a-b.tn', 'a-b.js', 'a-b.wasm', 'a-b.d.ts']);
    const project = new Folder({ ...files, 'use.js': USE });
    expect(project.node('use.js')).toBe('11,23\n');
    project.einloom(...(await text('#command')).replace(/\.$/, 'made').split(' ').slice(1));
    for (const name of Object.keys(files).slice(1)) expect(project.read(`made/${name}`)).toEqual(project.read(name));
  });

  test('the C is what the command writes, for the chosen processor', async () => {
    await page.selectOption('#machine', 'neon', { force: true });
    await settled();
    const [download] = await Promise.all([page.waitForEvent('download'), click('#download-c')]);
    const files = unzipSync(readFileSync(await download.path()));
    expect(Object.keys(files)).toEqual(['a-b.c', 'a-b.h']);
    const project = new Folder({ ...files, 'a-b.tn': SPEC });
    project.einloom('compile', 'a-b.tn', '--target', 'c', '--machine', 'neon', '--out', 'made');
    for (const name of Object.keys(files)) expect(project.read(`made/${name}`)).toEqual(project.read(name));
    await click('[name=view][value=c]');
    await page.waitForSelector('#c .cm-line:has-text("for neon")');
    expect(page.url()).toContain('machine=neon');
  });

  test('it opens on a simple example, with its values and the cost of both orders', async () => {
    const costs = () => Promise.all(['#multiply-adds', '#naive-multiply-adds', '#saving'].map(text));
    await page.goto(server.origin);
    await settled();
    // 200 * 100 + 16 * 200, and 16 * 200 * 100 + 16 * 100.
    expect(await costs()).toEqual(['23,200', '321,600', '14× fewer']);
    expect(await text('#naive-trees')).toMatch(/^left to right.*t1\[i, k\]320,000/);
    expect(await text('#outputs')).toMatch(/^y f32\[16\]\n\[(\s*-?\d+\.\d+){16}\]$/);
    expect(await text('#inputs')).toMatch(/^a f32\[16, 200\].*b f32.*v f32/s);
    expect(await page.getAttribute('nav a:text("Manual")', 'href')).toBe('../docs/index.html');
    // What the example's comment suggests.
    const spec = new URLSearchParams(new URL(page.url()).hash.slice(1)).get('spec');
    expect(spec).toContain('Set i = 1 and k = 4');
    await open(spec.replace('i = 16', 'i = 1').replace('k = 100', 'k = 4'));
    expect(await costs()).toEqual(['804', '804', 'the same']);
  });

  test('the values are those of the spec, with compact params too', async () => {
    await page.selectOption('#examples', 'own-numbers');
    await settled();
    expect(await text('#outputs')).toMatch(/^product f32\[2\]\n\[-2 -2\]gram f32\[3, 3\]\n\[\[17 22 27\]/);
    await open('dim i = 5\nparam w[i]: i4\ninput x[]\noutput y[i] = w[i] + 0 * x[]', { target: 'wgsl' });
    const [, values] = (await text('#outputs')).split('\n');
    expect(await text('#inputs')).toContain(`w f32[5]\n${values}`);
  });

  test('it runs on both targets, timed and checked', async () => {
    await open(SPEC);
    expect(await run()).toMatch(/s a run.*one thread.*Agrees with the reference/);
    await open(SPEC, { target: 'wgsl' });
    await click('[name=view][value=wgsl]');
    await page.waitForSelector('#wgsl .cm-line:has-text("@compute")');
    expect(await run()).toMatch(/s a run.*in software.*Agrees with the reference/);
  });

  test('without WebGPU it says so, and still offers the module', async () => {
    await page.evaluate(() => delete Navigator.prototype.gpu);
    await open('ij,jk->ik 2x3 3x4', { target: 'wgsl' });
    expect(await text('#findings')).toContain('WebGPU is not available here');
    expect([await page.isEnabled('#run'), await page.isEnabled('#download')]).toEqual([false, true]);
  });

  test('a mistake is marked at its place, and the address follows the editor', async () => {
    await open('input "😀"[]\r\noutput y = "😀" + "<u>" + 1');
    expect([await text('.cm-lintRange-error'), await page.isEnabled('#download')]).toEqual(['"<u>"', false]);
    expect(await text('#status')).toMatch(/^[^\n]*'<u>'.*Line 2$/);
    await click('#status button');
    await page.keyboard.insertText('2');
    await page.waitForSelector('#status[data-state=done]');
    expect(await page.locator('.cm-lintRange-error').count()).toBe(0);
    expect(new URLSearchParams(new URL(page.url()).hash.slice(1)).get('spec')).toMatch(/"😀" \+ 2 \+ 1$/);
  });

  test('a spec that would run for minutes waits to be asked, and can be stopped', async () => {
    await open('ij,jk->ik 5000x5000 5000x5000');
    expect(await text('#run')).toBe('Run');
    expect(await text('#outputs')).toContain('waits for you to press Run');
    await click('#run');
    await click('#run:text("Stop")');
    expect(await text('#findings')).toBe('Stopped.');
    await page.selectOption('#examples', 'matrix-chain');
    await settled();
    expect([await text('#multiply-adds'), await text('#naive-multiply-adds')]).toEqual(['3,670,016', '84,148,224']);
    await page.goBack();
    await page.waitForSelector('#editor :text("5000x5000")');
  });

  test('the benchmark page times and checks the chosen workloads, and gives a table to copy', async () => {
    await page.goto(`${server.origin}/${await page.getAttribute('nav a:text("GPU")', 'href')}`);
    await page.$$eval('#workloads input', (boxes) => {
      for (const box of boxes) box.checked = box.value === 'mps-overlap';
    });
    await click('#run');
    await page.waitForSelector('#progress:text("Done")');
    expect(await text('#markdown')).toMatch(
      /^Adapter: .*in software.*\n\| mps-overlap( \| [\d.]+){3} \| \d\.\de(-[6-9]|\+0) \|\n$/s,
    );
    expect(await page.isEnabled('#copy')).toBe(true);
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);
    await click('#run');
    await click('#run:text("Stop")');
    expect(await text('#progress')).toBe('Stopped.');
  });
});
