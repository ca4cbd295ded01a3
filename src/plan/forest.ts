/** The problem that every search is given, and the contraction trees that it builds. */
import { type CostModel, costModel } from './cost.js';
import { type Cluster, extent, join, type LabelTable, labelTable, leaf, sizeOf } from './labels.js';
import type { Network, Objective } from './network.js';

/** The leaves need not be inputs: any disjoint clusters of a network will do, such as those below part of a tree. */
export interface Problem {
  readonly table: LabelTable;
  readonly model: CostModel;
  readonly leaves: readonly Cluster[];
  /** By leaf: what it costs to make. */
  readonly leafCosts: readonly number[];
  /** Sets of leaves whose contraction costs nothing, largest first. */
  readonly computed: readonly (readonly number[])[];
}

export function problemOf(network: Network, objective: Objective): Problem {
  const table = labelTable(network);
  const model = costModel(objective, network.runs);
  const leaves = network.inputs.map((labels, input) => leaf(table, labels, network.constant?.[input] ?? false));
  const leafCosts = leaves.map(({ sums, work, size, constant }, input) => {
    const left = sizeOf(network.inputs[input], network.sizes);
    return sums
      ? model.step({ multiplyAdds: work, rows: size, columns: 1, left, right: 0, result: size, constant })
      : 0;
  });
  const computed = (network.computed ?? []).filter((set) => set.length > 0).sort((a, b) => b.length - a.length);
  return { table, model, leaves, leafCosts, computed };
}

/** Whether a problem has no windows and no computed sets, which only the exact and the greedy search handle. */
export function isPlain({ table, computed }: Problem): boolean {
  return table.parts.size + table.scatters.length + computed.length === 0;
}

/** The cost of the step that makes `result` from `a` and `b` in `work` multiply-adds. */
export function pairCost({ table, model }: Problem, a: Cluster, b: Cluster, result: Cluster, work: number): number {
  return model.step({
    multiplyAdds: work,
    rows: Math.round(work / (b.folded.length > 0 ? extent(table, b, result) : b.size)),
    columns: Math.round(work / (a.folded.length > 0 ? extent(table, a, result) : a.size)),
    left: a.size,
    right: b.size,
    result: result.size,
    constant: result.constant,
  });
}

/** Trees under construction. The leaves are nodes 0 to n - 1, and pair k makes node n + k. */
export class Forest {
  /** By node: the tensor that it makes. */
  readonly clusters: Cluster[];
  readonly pairs: [number, number][] = [];
  /** By node: the cost of its whole subtree. */
  readonly costs: number[];
  /** By node: whether it is yet to be merged into another. */
  readonly isRoot: boolean[];

  constructor(readonly problem: Problem) {
    this.clusters = [...problem.leaves];
    this.costs = [...problem.leafCosts];
    this.isRoot = problem.leaves.map(() => true);
  }

  /** The cost of the newest tree, which in a finished forest is the only one. */
  get cost(): number {
    return this.costs[this.costs.length - 1];
  }

  roots(): number[] {
    return [...this.isRoot.keys()].filter((node) => this.isRoot[node]);
  }

  merge(left: number, right: number): number {
    const a = this.clusters[left];
    const b = this.clusters[right];
    const result = join(this.problem.table, a, b);
    this.pairs.push(left < right ? [left, right] : [right, left]);
    this.costs.push(this.costs[left] + this.costs[right] + pairCost(this.problem, a, b, result, result.work));
    this.isRoot[left] = false;
    this.isRoot[right] = false;
    this.isRoot.push(true);
    return this.clusters.push(result) - 1;
  }

  /** Merges nodes into a balanced tree, each with those beside it in the list. This is the order without a search. */
  mergeAll(nodes: readonly number[]): number {
    if (nodes.length === 1) return nodes[0];
    const half = Math.ceil(nodes.length / 2);
    return this.merge(this.mergeAll(nodes.slice(0, half)), this.mergeAll(nodes.slice(half)));
  }

  /**
   * Makes a free subtree of each set of leaves, given largest first; one that cuts across an earlier one is left out.
   * Returns the root above each leaf.
   */
  mergeComputed(sets: readonly (readonly number[])[]): number[] {
    const smallestAround = this.problem.leaves.map(() => -1);
    const nested = sets.filter((set, at) => {
      if (set.some((member) => smallestAround[member] !== smallestAround[set[0]])) return false;
      for (const member of set) smallestAround[member] = at;
      return true;
    });
    const above = [...this.problem.leaves.keys()];
    for (const set of nested.reverse()) {
      const root = this.mergeAll([...new Set(set.map((member) => above[member]))]);
      this.costs[root] = 0;
      for (const member of set) above[member] = root;
    }
    return above;
  }
}

/** The tree below `root`, with its steps depth first. Nodes other than the leaves may be numbered in any order. */
export function assemble(problem: Problem, root: number, childrenOf: (node: number) => readonly number[]): Forest {
  const forest = new Forest(problem);
  const renumbered = [...problem.leaves.keys()];
  const inner: number[] = [];
  // A chain of thousands is too deep for recursion.
  for (const stack = [root]; stack.length > 0; ) {
    const node = stack.pop() as number;
    if (node < problem.leaves.length) continue;
    inner.push(node);
    stack.push(...childrenOf(node));
  }
  for (const node of inner.reverse()) {
    const [a, b] = childrenOf(node);
    renumbered[node] = forest.merge(renumbered[a], renumbered[b]);
  }
  return forest;
}
