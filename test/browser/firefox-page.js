/** A sample of the WebGPU tests, which `scripts/check-firefox.js` bundles. It posts a line for each to its server. */
import { deviceFor } from '../../src/runtime/webgpu/device.js';
import { checkKernel, networks } from '../../src/testing/index.js';
import { HAZARDS } from '../support/hazards.js';
import { LARGE, products } from '../support/programs.js';

const EVERYTHING = { indexMaps: true, elementwise: true, open: true, stored: true };

const agrees = (specs, runs, more) => (device) => checkKernel(specs, { runs, backend: 'webgpu', device, ...more });

const CHECKS = {
  ...HAZARDS,
  'random networks': agrees(networks(EVERYTHING), 20),
  'random gradients': agrees(networks({ ...EVERYTHING, gradients: true }), 8),
  'random networks on NaN and infinity': agrees(networks(), 10, { nonFinite: true }),
  'random products': agrees(products, 6),
  'tiny matrices': agrees(LARGE['tiny matrices'], 1),
  'long sums and extremes': agrees(LARGE['long sums and extremes'], 1),
};

const post = (report) => fetch('/report', { method: 'POST', body: JSON.stringify(report) });

async function attempt(title, check) {
  try {
    await check();
    await post({ title });
  } catch (error) {
    await post({ title, problem: String(error) });
  }
}

await attempt('a device', async () => {
  const device = await deviceFor();
  await post({ title: `features: ${[...device.features].join(', ')}` });
  for (const [title, check] of Object.entries(CHECKS)) await attempt(title, () => check(device));
});
await post({ isLast: true });
