/** Networks for the planner's tests. */
import type { Network, Order } from '../../src/plan/network.js';

/** Reads `(x+h)c,hc->x`. The size of a window is given under its text, as in `{ 'x+h': 8 }`. */
export function parse(expression: string, sizes: Record<string, number>): Network {
  const names: string[] = [];
  const labelOf = (name: string) => (names.includes(name) ? names.indexOf(name) : names.push(name) - 1);
  const labelsOf = (term: string) => (term.match(/\w(\+\w)*/g) ?? []).map(labelOf);
  const [left, right] = expression.split('->');
  const inputs = left.split(',').map(labelsOf);
  const output = labelsOf(right);
  const windows = names
    .filter((name) => name.includes('+'))
    .map((name) => ({ label: labelOf(name), parts: name.split('+').map(labelOf) }));
  return { inputs, output, windows, sizes: names.map((name) => sizes[name]) };
}

/** The same size for each of some letters. */
export function each(letters: string, size: number): Record<string, number> {
  return Object.fromEntries([...letters].map((letter) => [letter, size]));
}

export function range(count: number): number[] {
  return Array.from({ length: count }, (_, at) => at);
}

/** Seeded whole numbers below a limit. */
export function randomInts(seed: number): (limit: number) => number {
  let state = Math.imul(seed + 1, 0x9e3779b1);
  return (limit) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * limit);
  };
}

/** Each label is on one to four inputs, which gives private labels, hyperedges, scalars and separate parts. */
export function randomNetwork(seed: number, inputCount: number, labelCount: number): Network {
  const random = randomInts(seed);
  const inputs = range(inputCount).map(() => new Set<number>());
  for (const label of range(labelCount)) {
    for (const _ of range([1, 2, 2, 2, 3, 4][random(6)])) inputs[random(inputCount)].add(label);
  }
  return {
    inputs: inputs.map((labels) => [...labels].reverse()),
    output: range(labelCount).filter(() => random(5) === 0),
    sizes: range(labelCount).map(() => [1, 2, 2, 3, 4, 5, 8, 17, 64][random(9)]),
  };
}

export function chain(count: number, size: (label: number) => number): Network {
  return { inputs: range(count).map((at) => [at, at + 1]), output: [0, count], sizes: range(count + 1).map(size) };
}

/** A grid that wraps round, with bonds of size 2. */
export function lattice(rows: number, columns: number): Network {
  const site = (row: number, column: number) => 2 * ((row % rows) * columns + (column % columns));
  const inputs = range(rows).flatMap((row) =>
    range(columns).map((at) => [site(row, at), site(row, at) + 1, site(row + 1, at), site(row, at + 1) + 1]),
  );
  return { inputs, output: [], sizes: range(2 * rows * columns).map(() => 2) };
}

export function multiplyAdds({ steps }: Order): number {
  return steps.reduce((total, step) => total + step.multiplyAdds, 0);
}

/** The inputs beneath each step, in ascending order. */
export function subtrees({ steps }: Order, inputCount: number): number[][] {
  const sets = range(inputCount).map((input) => [input]);
  for (const { operands } of steps) sets.push(operands.flatMap((tensor) => sets[tensor]).sort((a, b) => a - b));
  return sets.slice(inputCount);
}

/** Each tensor has `degree` bonds of size 2 or 3, paired at random. A bond from a tensor to itself is left private. */
export function randomRegular(seed: number, count: number, degree: number): Network {
  const random = randomInts(seed);
  const labels = range((count * degree) / 2);
  const ends = [...labels, ...labels];
  const draw = () => ends.splice(random(ends.length), 1)[0];
  const inputs = range(count).map(() => [...new Set(range(degree).map(draw))]);
  return { inputs, output: [], sizes: labels.map(() => 2 + random(2)) };
}
