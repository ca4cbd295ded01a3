/** The order to compare the plan with: each product from left to right, as a chain of matrix products is written. */
import type { Network, Order } from '../../src/plan/network.js';
import { orderFromPath } from '../../src/plan/path.js';

/** A path appends each result to its list, so every step but the first joins the two ends of that list. */
export function leftToRight(network: Network): Order {
  const steps = network.inputs.length - 1;
  const path = Array.from({ length: steps }, (_, at) => (at === 0 ? [0, 1] : [0, steps - at]));
  return orderFromPath(network, path);
}
