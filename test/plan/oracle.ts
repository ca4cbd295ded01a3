/** Plain, slow answers to compare the planner with. They share only the price of a step with it. */
import { costModel } from '../../src/plan/cost.js';
import type { Network, Objective, Order } from '../../src/plan/network.js';
import { range } from './networks.js';

interface Operand {
  readonly labels: readonly number[];
  readonly members: readonly number[];
  readonly cost: number;
}

function volume(network: Network, labels: Iterable<number>): number {
  return [...new Set(labels)].reduce((size, label) => size * network.sizes[label], 1);
}

/** One step of a network without windows, with the cost of everything beneath it. */
function step(network: Network, objective: Objective, a: Operand, b?: Operand): Operand {
  const members = [...a.members, ...(b?.members ?? [])];
  const outside = [network.output, ...network.inputs.filter((_, input) => !members.includes(input))].flat();
  const all = [...new Set([...a.labels, ...(b?.labels ?? [])])];
  const labels = all.filter((label) => outside.includes(label));
  const without = (other?: Operand) => labels.filter((label) => !other?.labels.includes(label));
  const own = costModel(objective).step({
    multiplyAdds: volume(network, all),
    rows: volume(network, without(b)),
    columns: volume(network, without(a)),
    left: volume(network, a.labels),
    right: b ? volume(network, b.labels) : 0,
    result: volume(network, labels),
    constant: members.every((input) => network.constant?.[input]),
  });
  const isFree = network.computed?.some(
    (set) => set.length === members.length && set.every((m) => members.includes(m)),
  );
  return { labels, members, cost: isFree ? 0 : own + a.cost + (b?.cost ?? 0) };
}

function inputsOf(network: Network): Operand[] {
  return network.inputs.map((labels, input) => ({ labels, members: [input], cost: 0 }));
}

function leavesOf(network: Network, objective: Objective): Operand[] {
  return inputsOf(network).map((input) => {
    const summed = step(network, objective, input);
    return summed.labels.length < input.labels.length || network.inputs.length === 1 ? summed : input;
  });
}

export function costOf(network: Network, objective: Objective, { steps }: Order): number {
  const tensors = inputsOf(network);
  for (const { operands } of steps) {
    tensors.push(
      step(network, objective, tensors[operands[0]], operands.length > 1 ? tensors[operands[1]] : undefined),
    );
  }
  return tensors[tensors.length - 1].cost;
}

/** The least cost over every sequence of pairs. */
export function bruteForce(network: Network, objective: Objective, live = leavesOf(network, objective)): number {
  if (live.length === 1) return live[0].cost;
  const costs = live.flatMap((a, at) =>
    live.slice(0, at).map((b) => {
      const rest = live.filter((other) => other !== a && other !== b);
      return bruteForce(network, objective, [...rest, step(network, objective, a, b)]);
    }),
  );
  return Math.min(...costs);
}

/** The least multiply-adds, by dynamic programming with no pruning. At most 31 labels. */
export function plainDynamicProgram(network: Network): number {
  const leaves = leavesOf(network, 'flops');
  const bits = (labels: readonly number[]) => labels.reduce((mask, label) => mask | (1 << label), 0);
  const all = 2 ** leaves.length - 1;
  const touched = range(all + 1).map((set) => bits(leaves.flatMap((leaf, at) => ((set >> at) & 1 ? leaf.labels : []))));
  const kept = touched.map((mask, set) => mask & (touched[all ^ set] | bits(network.output)));
  const best = range(all + 1).map((set) => leaves[Math.log2(set)]?.cost ?? Infinity);
  for (let set = 1; set <= all; set++) {
    for (let part = (set - 1) & set; part > 0; part = (part - 1) & set) {
      const loops = kept[part] | kept[set ^ part];
      const work = network.sizes.reduce((size, next, label) => ((loops >> label) & 1 ? size * next : size), 1);
      best[set] = Math.min(best[set], best[part] + best[set ^ part] + work);
    }
  }
  return best[all];
}

/** What is wrong with an order for a network without windows. It takes time in proportion to the order's size. */
export function faultOf(network: Network, { steps }: Order): string | undefined {
  const tensors: (readonly number[] | undefined)[] = [...network.inputs];
  const holders = network.sizes.map(() => 0);
  for (const label of [...network.inputs, network.output].flat()) holders[label]++;
  for (const [at, { operands, labels, multiplyAdds }] of steps.entries()) {
    const read: number[] = [];
    for (const tensor of operands) {
      if (!tensors[tensor]) return `step ${at} reads a tensor that is not there`;
      read.push(...tensors[tensor]);
      tensors[tensor] = undefined;
    }
    for (const label of read) holders[label]--;
    const needed = new Set(read.filter((label) => holders[label] > 0));
    if (needed.size !== labels.length || labels.some((label) => !needed.has(label))) return `labels of step ${at}`;
    if (Math.abs(multiplyAdds / volume(network, read) - 1) > 1e-12) return `multiply-adds of step ${at}`;
    for (const label of labels) holders[label]++;
    tensors.push(labels);
  }
  if (tensors.filter(Boolean).length !== 1) return 'more than one tensor is left';
  return String(tensors.at(-1)) === String(network.output) ? undefined : 'the result is not the output';
}
