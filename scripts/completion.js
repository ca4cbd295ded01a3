// Draws docs/completion.png: photographs, the fifth of their pixels that a fit is given, and what two fits make of it.
// Run `node scripts/completion.js PHOTO.ppm...` after a build. It prints the peak signal-to-noise ratio of each fit.
import { readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { crc32, deflateSync } from 'node:zlib';
import { clamp, concat, div, einsum, less, mean, mul, ones, pad, randomUniform, square, sub, where } from 'einloom';
import { cp, lowRank } from 'einloom/decompose';
import { ROOT } from './setup.js';

const SIDE = 200;
const KNOWN = 0.2;
const CP_RANK = 20;
const WINDOW = { size: 12, step: 4, rank: 16 };
const GAP = 4;

/** The middle square of a binary PPM file, from 0 to 1. Each pixel is the mean of a block of the photograph. */
function readPhoto(path) {
  const bytes = readFileSync(path);
  const header = /^P6\s+(\d+)\s+(\d+)\s+255\s/.exec(bytes.toString('latin1', 0, 40));
  const [width, height] = (header ?? []).slice(1).map(Number);
  const block = Math.floor(Math.min(width, height) / SIDE);
  if (!(block >= 1))
    throw new Error(`${path} must be a binary PPM file of 8 bits, with ${SIDE} pixels a side or more.`);
  const photo = { data: Float32Array.from(bytes.subarray(header[0].length)), shape: [height, width, 3] };
  const [top, left] = [height, width].map((size) => (size - block * SIDE) >> 1);
  const blocks = `[${block} * i + a + ${top}, ${block} * j + b + ${left}, c] -> [i, j, c]`;
  return div(einsum(blocks, photo, { sizes: { i: SIDE, j: SIDE, a: block, b: block } }), 255 * block ** 2);
}

/** Overlapping windows of a photograph are far nearer to a low rank than the photograph is. Their fills are averaged. */
async function fillByWindows(gaps, mask) {
  const { size, step, rank } = WINDOW;
  const count = (SIDE - size) / step + 1;
  const place = `[${step} * i + a, ${step} * j + b, c]`;
  const cut = (image) =>
    einsum(`${place} -> [i, j, a, b, c]`, image, { sizes: { i: count, j: count, a: size, b: size } });
  const paste = (windows) => einsum(`[i, j, a, b, c] -> ${place}`, windows);
  const fit = await lowRank(cut(gaps), { rank, axis: [0, 1], mask: cut(mask), maxIterations: 60 });
  return div(paste(fit.toTensor()), paste(ones([count, count, size, size, 1])));
}

function chunk(type, data) {
  const bytes = Buffer.concat([Buffer.alloc(4), Buffer.from(type), data, Buffer.alloc(4)]);
  bytes.writeUInt32BE(data.length);
  bytes.writeUInt32BE(crc32(bytes.subarray(4, -4)), bytes.length - 4);
  return bytes;
}

function encodePng({ data, shape: [height, width] }) {
  const BITS = 8;
  const RGB = 2;
  const header = Buffer.from([0, 0, 0, 0, 0, 0, 0, 0, BITS, RGB, 0, 0, 0]);
  header.writeUInt32BE(width);
  header.writeUInt32BE(height, 4);
  // Each row starts with 0, for no filter.
  const rows = pad(mul({ data, shape: [height, 3 * width] }, 255), [0, [1, 0]]);
  const pixels = deflateSync(Uint8ClampedArray.from(rows.data));
  const signature = Buffer.from('\x89PNG\r\n\x1a\n', 'latin1');
  return Buffer.concat([signature, chunk('IHDR', header), chunk('IDAT', pixels), chunk('IEND', Buffer.alloc(0))]);
}

const psnr = (found, photo) => `${(-10 * Math.log10(mean(square(sub(found, photo))).data[0])).toFixed(1)} dB`;
const framed = (image) => sub(1, pad(sub(1, image), [GAP / 2, GAP / 2, 0]));

const paths = process.argv.slice(2);
if (paths.length === 0) throw new Error('Give one PPM file or more.');
const rows = [];
for (const [seed, path] of paths.entries()) {
  const photo = readPhoto(path);
  const mask = less(randomUniform([SIDE, SIDE, 1], { seed }), KNOWN);
  const gaps = where(mask, photo, Number.NaN);
  const fits = [await cp(gaps, { rank: CP_RANK, mask, maxIterations: 100 }), await fillByWindows(gaps, mask)];
  const fills = fits.map((fit) => where(mask, photo, clamp(fit, 0, 1)));
  console.log(`${basename(path)}: cp ${psnr(fills[0], photo)}, windows ${psnr(fills[1], photo)}`);
  rows.push(concat([photo, mul(mask, photo), ...fills].map(framed), { axis: 1 }));
}
writeFileSync(join(ROOT, 'docs/completion.png'), encodePng(concat(rows)));
