/**
 * An engine has a `name`; a `role` in the report (see RATIOS in `report.js`); the `form` of a job that it takes;
 * optionally `whyUnavailable()`; and `load()`, which resolves to `prepare(job, { inputs, constants })`.
 *
 * That gives `{ run, dispose }`. `run` is what is timed, on one thread: it starts from the inputs' Float32Arrays
 * and ends with a fresh Float32Array for each named output. An engine in another process also gives `sample`: see `measure`.
 */
import { einloom, einloomNative } from './einloom.js';
import { jax } from './jax.js';
import { numpy } from './numpy.js';
import { ortNative, ortWeb } from './onnxruntime.js';
import { tfjs } from './tfjs.js';

export const ENGINES = [einloom, ortWeb, tfjs, jax, einloomNative, ortNative, numpy];
