// Runs a sample of the WebGPU tests in headless Firefox, on Mesa's software Vulkan driver. Firefox has another WGSL
// compiler than Chromium and Node, and Mesa optimises as freely as a real driver, so they find faults that those hide.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';

const FIREFOX = process.env.FIREFOX ?? '/usr/bin/firefox-esr';
const DRIVERS = '/usr/share/vulkan/icd.d';
const TIME_LIMIT_MS = 1000 * Number(process.env.FIREFOX_SECONDS ?? 150);

const inProject = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url));

function bundlePage() {
  const alias = { '#native': inProject('src/runtime/native/absent.ts') };
  const entryPoints = [inProject('test/browser/firefox-page.js')];
  return buildSync({ entryPoints, alias, bundle: true, format: 'esm', write: false, logLevel: 'error' }).outputFiles[0]
    .text;
}

/** Serves the page, and emits `report` for each thing that it posts. */
async function servePage(script) {
  const server = createServer(async (request, response) => {
    if (request.url === '/')
      response.setHeader('Content-Type', 'text/html').write('<script type="module" src="page.js"></script>');
    else if (request.url === '/page.js')
      response.setHeader('Content-Type', 'text/javascript; charset=utf-8').write(script);
    else if (request.url === '/report') server.emit('report', await json(request));
    else response.statusCode = 404;
    response.end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server;
}

/** The page's server is also the proxy, so whatever Firefox would fetch for itself ends there. */
function writePreferences(profile, port) {
  const preferences = {
    'dom.webgpu.enabled': true,
    'gfx.webgpu.ignore-blocklist': true,
    'network.proxy.type': 1,
    'network.proxy.http': '127.0.0.1',
    'network.proxy.http_port': port,
    'network.proxy.ssl': '127.0.0.1',
    'network.proxy.ssl_port': port,
    'network.proxy.failover_direct': false,
    'network.proxy.allow_bypass': false,
    'network.captive-portal-service.enabled': false,
    'network.connectivity-service.enabled': false,
    'network.dns.disablePrefetch': true,
    'network.trr.mode': 5,
    'datareporting.policy.dataSubmissionEnabled': false,
  };
  const lines = Object.entries(preferences).map(([name, value]) => `user_pref("${name}", ${JSON.stringify(value)});`);
  writeFileSync(join(profile, 'user.js'), lines.join('\n'));
}

/** Prints each report, and gives whether all were good. */
function allPassed(server, firefox) {
  return new Promise((resolve) => {
    let hasFailed = false;
    const giveUp = (reason) => {
      console.error(`Firefox ${reason}.`);
      resolve(false);
    };
    const onExit = () => giveUp('quit before the tests were done');
    setTimeout(
      giveUp,
      TIME_LIMIT_MS,
      `did not finish in ${TIME_LIMIT_MS / 1000} s (set FIREFOX_SECONDS for more)`,
    ).unref();
    firefox.once('exit', onExit);
    server.on('report', ({ title, problem, isLast }) => {
      hasFailed ||= problem !== undefined;
      if (!isLast) return console.log(problem ? `FAILED ${title}: ${problem}` : `ok ${title}`);
      firefox.off('exit', onExit);
      resolve(!hasFailed);
    });
  });
}

const driver = existsSync(DRIVERS) && readdirSync(DRIVERS).find((name) => name.startsWith('lvp_icd'));
if (!existsSync(FIREFOX) || !driver) {
  console.error('This check needs Firefox and Mesa. On Debian, install firefox-esr and mesa-vulkan-drivers.');
  process.exit(1);
}
const server = await servePage(bundlePage());
const { port } = server.address();
const profile = mkdtempSync(join(tmpdir(), 'einloom-'));
writePreferences(profile, port);
const firefox = spawn(FIREFOX, ['--headless', '--no-remote', '--profile', profile, `http://127.0.0.1:${port}/`], {
  env: { ...process.env, HOME: profile, XDG_RUNTIME_DIR: profile, VK_ICD_FILENAMES: join(DRIVERS, driver) },
  stdio: 'ignore',
});
const exited = once(firefox, 'exit');
const passed = await allPassed(server, firefox);
firefox.kill();
await exited;
rmSync(profile, { recursive: true, force: true, maxRetries: 10 });
process.exit(passed ? 0 : 1);
