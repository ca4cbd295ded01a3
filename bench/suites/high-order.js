/** The contractions of `high-order.json`, beside NumPy. */
import { compare } from '../compare.js';
import { HIGH_ORDER } from '../contractions.js';
import { einsumJob } from '../einsum-job.js';

export function run(options) {
  const engines = options.engines.filter(({ name }) => /^(einloom|numpy)/.test(name));
  return compare(HIGH_ORDER.map(einsumJob), { ...options, engines });
}
