/** Bundled and minified, and run in a page. The test calls these functions. */
import * as einloom from 'einloom';
import * as threaded from 'generated/threads/layer.js';
import * as wasm from 'generated/wasm/layer.js';
import * as wgsl from 'generated/wgsl/layer.js';

const x = einloom.randomNormal([300, 200], { seed: 1 });
const params = { w: einloom.randomNormal([200, 100], { seed: 2 }) };

async function outcome(load) {
  try {
    const kernel = await load();
    // As one string, since the driver is slow to carry a long array.
    return { values: `[${(await kernel.run({ x })).y.data}]`, threads: kernel.threads };
  } catch ({ name, code, message }) {
    return { name, code, message };
  }
}

globalThis.justInTime = (spec, options) => outcome(() => einloom.compile(spec, { params, ...options }));

globalThis.aheadOfTime = (flavour, source) =>
  outcome(() => ({ threaded, wasm, wgsl })[flavour].load({ params, source }));

globalThis.eager = () => outcome(() => ({ run: () => ({ y: einloom.einsum('ni,io->no', x, params.w) }) }));
