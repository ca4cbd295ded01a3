/**
 * Which labels the contraction of a set of inputs has. Such a set is a cluster. A label stays on a cluster until all its
 * uses lie inside, and the step that brings the last of them in sums over it:
 *     in `ij,jk,jl->ik`, the cluster of the first two inputs has i, j and k, since the third still uses j.
 * The answer depends on the set alone, never on the order inside it, which makes dynamic programming over subsets exact.
 *
 * A window, such as the `x + h` of a convolution, is folded while it is carried as one axis, and is opened into its
 * parts by the first step that needs one of them.
 */
import type { Network, Window } from './network.js';

/** What is known of a network's labels before any order is chosen. */
export interface LabelTable {
  readonly sizes: readonly number[];
  /** By label: how often the inputs and the output use it, itself or through a window. Infinite for a window. */
  readonly uses: readonly number[];
  /** The parts of each window that an input has. */
  readonly parts: ReadonlyMap<number, readonly number[]>;
  /** The windows that only the output has. Once formed, they are ordinary axes. */
  readonly scatters: readonly Window[];
  readonly inputCount: number;
  readonly outputSize: number;
}

/** Labels in ascending order, each with the number of its uses that lie inside the set. */
interface Legs {
  readonly labels: number[];
  readonly counts: number[];
}

/** The contraction of a set of inputs. */
export interface Cluster extends Legs {
  /** Those of its labels that are input windows, still folded. */
  readonly folded: readonly number[];
  readonly size: number;
  readonly inputCount: number;
  readonly constant: boolean;
  /** The multiply-adds of the step that made it. */
  readonly work: number;
  /** Whether that step summed over any label. */
  readonly sums: boolean;
}

const NONE: readonly number[] = [];

export function sizeOf(labels: readonly number[], sizes: readonly number[]): number {
  let size = 1;
  for (const label of labels) size *= sizes[label];
  return size;
}

export function labelTable({ inputs, output, sizes, windows = [] }: Network): LabelTable {
  const allParts = new Map(windows.map(({ label, parts }) => [label, parts]));
  const parts = new Map<number, readonly number[]>();
  const uses = sizes.map(() => 0);
  for (const label of inputs.flat()) {
    const through = allParts.get(label);
    if (through) parts.set(label, through);
    for (const part of through ?? [label]) uses[part]++;
  }
  for (const label of output) for (const part of allParts.get(label) ?? [label]) uses[part]++;
  // Summing along a window's axis is not summing over its parts, so a window's uses never run out.
  for (const { label } of windows) uses[label] = Infinity;
  const scatters = windows.filter(({ label }) => !parts.has(label) && output.includes(label));
  return { sizes, uses, parts, scatters, inputCount: inputs.length, outputSize: sizeOf(output, sizes) };
}

/** An input, once it is rid of the labels that nothing else uses. That takes a step only if it `sums`. */
export function leaf(table: LabelTable, labels: readonly number[], constant: boolean): Cluster {
  const legs = { labels: [...labels].sort((a, b) => a - b), counts: labels.map(() => 1) };
  return contract(table, legs, 1, constant);
}

/** The contraction of two disjoint clusters. */
export function join(table: LabelTable, a: Cluster, b: Cluster): Cluster {
  return contract(table, union(a, b), a.inputCount + b.inputCount, a.constant && b.constant);
}

/** How many positions of `operand` the step that makes `result` visits: windows that it expands count as their parts. */
export function extent({ sizes, parts }: LabelTable, operand: Cluster, result: Cluster): number {
  let size = operand.size;
  for (const window of operand.folded) {
    if (!result.folded.includes(window)) size = (size / sizes[window]) * sizeOf(parts.get(window) ?? NONE, sizes);
  }
  return size;
}

/** The labels through which a cluster meets others: a folded window stands for its parts. */
export function contacts({ parts }: LabelTable, { labels, folded }: Cluster): readonly number[] {
  return folded.length === 0 ? labels : labels.flatMap((label) => parts.get(label) ?? label);
}

function union(a: Legs, b: Legs): Legs {
  const labels: number[] = [];
  const counts: number[] = [];
  let i = 0;
  let j = 0;
  while (i < a.labels.length || j < b.labels.length) {
    const inA = i < a.labels.length && (j === b.labels.length || a.labels[i] <= b.labels[j]);
    const inB = j < b.labels.length && (!inA || a.labels[i] === b.labels[j]);
    labels.push(inA ? a.labels[i] : b.labels[j]);
    counts.push((inA ? a.counts[i++] : 0) + (inB ? b.counts[j++] : 0));
  }
  return { labels, counts };
}

/** The result of a step whose operands have these legs between them. */
function contract(table: LabelTable, legs: Legs, inputCount: number, constant: boolean): Cluster {
  const { sizes, uses, parts, scatters } = table;
  const opened = parts.size + scatters.length > 0 ? openWindows(table, legs, inputCount) : undefined;
  const loops = opened?.loops ?? legs;
  const source = opened?.formed ?? legs;
  const labels: number[] = [];
  const counts: number[] = [];
  let size = 1;
  let work = 1;
  for (let at = 0; at < source.labels.length; at++) {
    const label = source.labels[at];
    work *= sizes[label];
    if (source.counts[at] === uses[label]) continue;
    labels.push(label);
    counts.push(source.counts[at]);
    size *= sizes[label];
  }
  return {
    labels,
    counts,
    folded: opened ? labels.filter((label) => parts.has(label)) : NONE,
    size: inputCount === table.inputCount ? table.outputSize : size,
    inputCount,
    constant,
    work: source === loops ? work : sizeOf(loops.labels, sizes),
    sums: source !== loops || labels.length < loops.labels.length,
  };
}

/**
 * The `loops` of a step: its legs, with each window that cannot stay folded replaced by its parts. `formed` is the
 * same after the output's windows that are now complete have taken the place of theirs.
 */
function openWindows(table: LabelTable, legs: Legs, inputCount: number): { loops: Legs; formed: Legs } {
  const { uses, parts, scatters } = table;
  const reach = tally(legs, (label) => parts.get(label));
  // The one use left is the output window itself, so a part that the output also uses otherwise is never complete.
  const complete = scatters.filter((window) => window.parts.every((part) => reach.get(part) === uses[part] - 1));
  const scattered = complete.flatMap((window) => window.parts);
  const isNeeded = (part: number, count: number) =>
    inputCount === table.inputCount ||
    reach.get(part) !== count ||
    scattered.includes(part) ||
    (inputCount === 1 && count === uses[part]);
  const counts = tally(legs, (label, count) => {
    const through = parts.get(label);
    return through?.some((part) => isNeeded(part, count)) ? through : undefined;
  });
  const loops = sorted(counts);
  for (const part of scattered) counts.delete(part);
  for (const { label } of complete) counts.set(label, 1);
  return { loops, formed: complete.length > 0 ? sorted(counts) : loops };
}

/** The uses of each label, once those that `replace` gives labels for have passed theirs on. */
function tally(
  { labels, counts }: Legs,
  replace: (label: number, count: number) => readonly number[] | undefined,
): Map<number, number> {
  const total = new Map<number, number>();
  labels.forEach((label, at) => {
    for (const part of replace(label, counts[at]) ?? [label]) total.set(part, (total.get(part) ?? 0) + counts[at]);
  });
  return total;
}

function sorted(counts: ReadonlyMap<number, number>): Legs {
  const labels = [...counts.keys()].sort((a, b) => a - b);
  return { labels, counts: labels.map((label) => counts.get(label) as number) };
}

/**
 * The same few clusters (at most 30) over fewer labels: labels that occur in the same clusters, and are all needed or
 * all not needed beyond them, become one. Every step among the clusters costs what it did.
 */
export function bundleLabels(table: LabelTable, clusters: readonly Cluster[]): [LabelTable, Cluster[]] {
  const windowed = new Set([...table.parts, ...table.scatters.map(({ label, parts }) => [label, parts])].flat(2));
  const incidence = new Map<number, { mask: number; count: number }>();
  clusters.forEach(({ labels, counts }, bit) => {
    labels.forEach((label, at) => {
      const { mask, count } = incidence.get(label) ?? { mask: 0, count: 0 };
      if (!windowed.has(label)) incidence.set(label, { mask: mask | (1 << bit), count: count + counts[at] });
    });
  });
  const sizes = [...table.sizes];
  const leaders = new Map<number, number>();
  const absorbed = new Set<number>();
  incidence.forEach(({ mask, count }, label) => {
    const key = count === table.uses[label] ? mask : -mask;
    const leader = leaders.get(key);
    if (leader === undefined) leaders.set(key, label);
    else {
      sizes[leader] *= sizes[label];
      absorbed.add(label);
    }
  });
  const bundled = clusters.map((cluster) => ({
    ...cluster,
    labels: cluster.labels.filter((label) => !absorbed.has(label)),
    counts: cluster.counts.filter((_, at) => !absorbed.has(cluster.labels[at])),
  }));
  return [{ ...table, sizes }, bundled];
}
