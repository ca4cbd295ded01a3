/**
 * Harder digits, made from MNIST in the manner of the variants of Larochelle et al. (2007): on a noisy background, and
 * also turned by any angle.
 */
import { avgPool, clamp, maximum, mul, randomNormal, randomUniform } from 'einloom';

const SIDE = 28;
const CENTER = (SIDE - 1) / 2;
/** The values of a blank and of a full pixel. */
const [BLANK, FULL] = [-0.5, 1.5];
/** The side of the window that makes neighboring pixels of the noise alike. */
const BLUR = 3;
const NOISE = { mean: 0.3, std: 0.6 };

/** Each image behind its own smooth noise, wherever that is brighter. */
export function noisy({ x, labels }, seed) {
  const side = SIDE + BLUR - 1;
  const white = randomNormal([x.shape[0], side, side, 1], { seed, mean: NOISE.mean, std: NOISE.std * BLUR });
  return { x: maximum(x, clamp(avgPool(white, BLUR, { stride: 1 }), BLANK, FULL)), labels };
}

/** Each image turned by its own angle, with the nearest pixel for each place. */
export function rotated({ x, labels }, seed) {
  const angles = mul(randomUniform([x.shape[0]], { seed }), 2 * Math.PI).data;
  const data = new Float32Array(x.data.length).fill(BLANK);
  for (const [image, angle] of angles.entries()) {
    const cos = Math.cos(angle);
    const sin = Math.sin(angle);
    const start = image * SIDE * SIDE;
    for (let at = 0; at < SIDE * SIDE; at++) {
      const down = Math.floor(at / SIDE) - CENTER;
      const across = (at % SIDE) - CENTER;
      const row = Math.round(CENTER + cos * down - sin * across);
      const column = Math.round(CENTER + sin * down + cos * across);
      if (row >= 0 && row < SIDE && column >= 0 && column < SIDE)
        data[start + at] = x.data[start + row * SIDE + column];
    }
  }
  return { x: { data, shape: x.shape }, labels };
}
