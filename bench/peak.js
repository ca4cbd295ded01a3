/**
 * The ceiling for WASM on this engine and core: a bare register-tile loop over data in the first-level cache.
 * It is assembled from text, so it owes nothing to einloom's generator. `node bench/peak.js` prints each tile.
 */
import { pathToFileURL } from 'node:url';
import loadWabt from 'wabt';
import { measure } from './measure.js';

const TILE_ROWS = [4, 6];
const COLUMNS = 8;
const DEPTH = 256;
const CALLS = 100;
/** Where the second panel and the result lie in memory. */
const [PANEL_B, RESULT] = [8192, 16384];

const MULTIPLY_ADDS = {
  'multiply-add': (a, b, sum) => `(f32x4.add ${sum} (f32x4.mul ${a} ${b}))`,
  relaxed_madd: (a, b, sum) => `(f32x4.relaxed_madd ${a} ${b} ${sum})`,
};

const repeat = (count, line) => Array.from({ length: count }, (_, at) => line(at)).join('\n');

function tileText(rows, multiplyAdd) {
  const vectors = COLUMNS / 4;
  const update = (sum, vector) =>
    `(local.set $sum${sum} ${multiplyAdd('(local.get $a)', `(local.get $b${vector})`, `(local.get $sum${sum})`)})`;
  const row = (at) => `
    (local.set $a (v128.load32_splat offset=${4 * at} (local.get $left)))
    ${repeat(vectors, (vector) => update(at * vectors + vector, vector))}`;
  return `(module
    (memory (export "memory") 1)
    (func (export "tile") (param $left i32) (param $right i32) (param $depth i32)
      (local $a v128)
      ${repeat(vectors, (at) => `(local $b${at} v128)`)}
      ${repeat(rows * vectors, (at) => `(local $sum${at} v128)`)}
      (loop $next
        ${repeat(vectors, (at) => `(local.set $b${at} (v128.load offset=${16 * at} (local.get $right)))`)}
        ${repeat(rows, row)}
        (local.set $left (i32.add (local.get $left) (i32.const ${4 * rows})))
        (local.set $right (i32.add (local.get $right) (i32.const ${4 * COLUMNS})))
        (br_if $next (local.tee $depth (i32.sub (local.get $depth) (i32.const 1)))))
      ${repeat(rows * vectors, (at) => `(v128.store (i32.const ${RESULT + 16 * at}) (local.get $sum${at}))`)}))`;
}

function instantiate(bytes) {
  const { tile, memory } = new WebAssembly.Instance(new WebAssembly.Module(bytes)).exports;
  new Float32Array(memory.buffer).fill(0.5);
  return () => {
    for (let call = 0; call < CALLS; call++) tile(0, PANEL_B, DEPTH);
  };
}

/** Each tile that this engine can run, with its GFLOP/s, fastest first. */
export async function measurePeaks({ quick }) {
  const wabt = await loadWabt();
  const tiles = TILE_ROWS.flatMap((rows) =>
    Object.entries(MULTIPLY_ADDS).map(([kind, multiplyAdd]) => ({
      name: `${rows}x${COLUMNS} ${kind}`,
      flops: 2 * rows * COLUMNS * DEPTH * CALLS,
      bytes: wabt.parseWat('tile.wat', tileText(rows, multiplyAdd), { relaxed_simd: true }).toBinary({}).buffer,
    })),
  ).filter(({ bytes }) => WebAssembly.validate(bytes));
  const runs = Object.fromEntries(tiles.map(({ name, bytes }) => [name, instantiate(bytes)]));
  const seconds = await measure('peak', runs, quick ? { seconds: 0.2, rounds: 1 } : { seconds: 1, rounds: 3 });
  return tiles
    .map(({ name, flops }) => ({ name, gflops: flops / seconds[name] / 1e9 }))
    .sort((a, b) => b.gflops - a.gflops);
}

if (import.meta.url === pathToFileURL(process.argv[1]).href) {
  for (const { name, gflops } of await measurePeaks({ quick: false }))
    console.log(`${name}: ${gflops.toFixed(1)} GFLOP/s`);
}
