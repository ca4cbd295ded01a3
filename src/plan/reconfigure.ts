/**
 * Subtree reconfiguration: a tree goes in, and one that is no dearer comes out. Below each of the dearest steps it takes
 * a subtree with a few leaves, its frontier, and replaces it by the best tree over them, from the exact search:
 *     ((a b) c) d  ->  (a d) (b c)       where a to d are whole subtrees, which stay as they are
 * The idea is from Huang et al., "Classical simulation of quantum supremacy circuits" (2020).
 */
import { type TimeLeft, UNLIMITED } from './deadline.js';
import { assemble, type Forest, pairCost } from './forest.js';
import { searchOptimal } from './optimal.js';

const SUBTREE_LEAVES = 8;
/** A gain below this share may be no more than rounding. */
const MIN_GAIN = 1e-9;

/** Tries the `count` dearest steps. Undefined when time runs out. */
export function reconfigure(start: Forest, count: number, timeLeft: TimeLeft): Forest | undefined {
  const { problem } = start;
  const clusters = [...start.clusters];
  const children: (readonly number[])[] = [...problem.leaves.map(() => []), ...start.pairs];
  const stepCosts = children.map((pair, node) => (pair.length > 0 ? stepCost(start, node) : 0));
  const dearest = [...stepCosts.keys()].sort((a, b) => stepCosts[b] - stepCosts[a]).slice(0, count);
  for (const top of dearest) {
    if (timeLeft() <= 0) return undefined;
    const { inner, frontier } = subtreeBelow(top, children, stepCosts);
    if (frontier.length < 3) continue;
    const leaves = frontier.map((node) => clusters[node]);
    const best = searchOptimal({ ...problem, leaves, leafCosts: leaves.map(() => 0) }, undefined, UNLIMITED);
    if (!best || best.cost >= (1 - MIN_GAIN) * inner.reduce((total, node) => total + stepCosts[node], 0)) continue;
    // The new steps take over the numbers of the old, the top one last.
    const nodes = [...frontier, ...inner.reverse()];
    best.pairs.forEach((pair, at) => {
      const local = leaves.length + at;
      children[nodes[local]] = pair.map((child) => nodes[child]);
      clusters[nodes[local]] = best.clusters[local];
      stepCosts[nodes[local]] = stepCost(best, local);
    });
  }
  return assemble(problem, clusters.length - 1, (node) => children[node]);
}

function stepCost({ problem, clusters, pairs }: Forest, node: number): number {
  const [a, b] = pairs[node - problem.leaves.length];
  return pairCost(problem, clusters[a], clusters[b], clusters[node], clusters[node].work);
}

/** Grows a subtree down from `top`, always through the dearest step. */
function subtreeBelow(top: number, children: readonly (readonly number[])[], stepCosts: readonly number[]) {
  const inner: number[] = [];
  const frontier = [top];
  while (frontier.length < SUBTREE_LEAVES && stepCosts[frontier[0]] > 0) {
    inner.push(frontier[0]);
    frontier.splice(0, 1, ...children[frontier[0]]);
    frontier.sort((a, b) => stepCosts[b] - stepCosts[a]);
  }
  return { inner, frontier };
}
