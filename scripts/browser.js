// Headless Chromium and a static server, for the browser tests and for the check of the package.
import { existsSync, readFileSync, statSync } from 'node:fs';
import { createServer } from 'node:http';
import { extname, join } from 'node:path';
import { chromium } from 'playwright-core';

const CHROMIUM = process.env.CHROMIUM ?? '/usr/bin/chromium';
const TYPES = { '.html': 'text/html', '.js': 'text/javascript', '.css': 'text/css', '.svg': 'image/svg+xml' };

/** Why there is no browser, or false. */
export const NO_BROWSER = !existsSync(CHROMIUM) && `${CHROMIUM} is not there (install chromium, or set CHROMIUM)`;

/** With WebGPU, on a software adapter. */
export function launch() {
  return chromium.launch({
    executablePath: CHROMIUM,
    args: ['--enable-unsafe-webgpu', '--use-webgpu-adapter=swiftshader'],
  });
}

/** Serves a folder on a free local port. Each path in `pages` is the folder's index.html, with those headers. */
export async function serve(folder, pages = { '/': {} }) {
  const server = createServer(({ url }, response) => {
    const path = join(folder, pages[url] ? 'index.html' : url);
    if (!statSync(path, { throwIfNoEntry: false })?.isFile()) return response.writeHead(404).end();
    const type = TYPES[extname(path)] ?? 'application/octet-stream';
    response.writeHead(200, { 'Content-Type': type, ...pages[url] }).end(readFileSync(path));
  });
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  return { origin: `http://127.0.0.1:${server.address().port}`, close: () => server.close() };
}
