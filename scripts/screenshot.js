// Photographs the playground as it opens, for the README. Run it after `npm run build`.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { launch, serve } from './browser.js';
import { ROOT } from './setup.js';

const PICTURE = join(ROOT, 'docs/images/playground.png');
const VIEWPORT = { width: 1240, height: 800 };

const folder = mkdtempSync(join(tmpdir(), 'einloom-'));
execFileSync(process.execPath, [join(ROOT, 'scripts/playground.js'), '--out', folder]);
const [server, browser] = await Promise.all([serve(folder), launch()]);
try {
  const page = await browser.newPage({ viewport: VIEWPORT, colorScheme: 'light' });
  await page.goto(server.origin);
  await page.waitForSelector('#status[data-state=done]');
  await page.screenshot({ path: PICTURE, animations: 'disabled' });
  console.log(`Wrote ${PICTURE}.`);
} finally {
  await browser.close();
  server.close();
  rmSync(folder, { recursive: true });
}
