/**
 * An engine has a `name`; a `role` in the report ('subject', 'wasm' or 'native'); the `form` of a job that it takes;
 * optionally `whyUnavailable()`; and `load()`, which resolves to `prepare(job, { inputs, constants })`.
 *
 * That gives `{ run, dispose }`. `run` is what is timed, on one thread: it starts from the inputs' Float32Arrays
 * and ends with a fresh Float32Array for each named output.
 */
import { einloom } from './einloom.js';
import { jax } from './jax.js';
import { ortNative, ortWeb } from './onnxruntime.js';
import { tfjs } from './tfjs.js';

export const ENGINES = [einloom, ortWeb, tfjs, jax, ortNative];
