/** A contraction's order as a tree, with the result on top and a bar for the cost of each step. */
import { formatCount } from '../../src/base/units.js';
import type { OrderTree } from '../protocol.js';
import { make } from './dom.js';

/** The rows of all trees together. The page would stall on many more. */
const MAX_ROWS = 2000;

interface TreeRow {
  readonly tensor: number;
  readonly depth: number;
  /** How many rows further up its parent is. */
  readonly rise: number;
}

/** Depth first, with a stack of its own, since the tree of a chain is as deep as the chain is long. */
function rowsOf({ tensors, steps }: OrderTree, maxRows: number): TreeRow[] {
  const rows: TreeRow[] = [];
  const stack = [{ tensor: tensors.length - 1, depth: 0, parent: 0 }];
  for (let next = stack.pop(); next && rows.length < maxRows; next = stack.pop()) {
    const { tensor, depth, parent } = next;
    const operands = steps[tensor - tensors.length + steps.length]?.operands ?? [];
    // Leaves come first, which keeps them next to their step.
    stack.push(
      ...operands.toSorted((a, b) => b - a).map((at) => ({ tensor: at, depth: depth + 1, parent: rows.length })),
    );
    rows.push({ tensor, depth, rise: rows.length - parent });
  }
  return rows;
}

function drawRow(
  { tensors, steps, isBound }: OrderTree,
  { tensor, depth, rise }: TreeRow,
  maxCost: number,
): HTMLElement {
  const text = tensors[tensor];
  const step = steps[tensor - tensors.length + steps.length];
  const bracket = text.lastIndexOf('[');
  const name = make('span', 'name', make('b', '', text.slice(0, bracket)), text.slice(bracket));
  const row = make('div', step ? 'row step' : 'row', make('span', 'branch', name));
  row.title = step?.formula ?? text;
  const numbers = { depth, rise, share: (step?.multiplyAdds ?? 0) / maxCost };
  for (const [key, value] of Object.entries(numbers)) row.style.setProperty(`--${key}`, String(value));
  if (!step) return row;
  const once = isBound[tensor] ? [make('span', 'badge', 'once')] : [];
  row.append(
    make('span', 'cost', ...once, formatCount(step.multiplyAdds)),
    make('span', 'elements', formatCount(step.elements)),
  );
  return row;
}

function drawTree(tree: OrderTree, title: string, maxRows: number, maxCost: number): HTMLElement {
  const rows = rowsOf(tree, maxRows);
  const titles = [title, 'multiply-adds', 'elements'];
  const head = make('div', 'row head', ...titles.map((title, at) => make('span', ['', 'cost', 'elements'][at], title)));
  const element = make('div', 'tree', head, ...rows.map((row) => drawRow(tree, row, maxCost)));
  element.style.setProperty('--deepest', String(Math.max(1, ...rows.map(({ depth }) => depth))));
  return element;
}

/** The cost that fills a bar. */
export const largestStep = (trees: readonly OrderTree[]): number =>
  trees.flatMap(({ steps }) => steps).reduce((most, step) => Math.max(most, step.multiplyAdds), 1);

export function drawTrees(
  trees: readonly OrderTree[],
  titleOf: (tree: OrderTree) => string,
  maxCost: number,
): HTMLElement[] {
  let room = MAX_ROWS;
  const drawn = trees.flatMap((tree) => {
    room -= tree.tensors.length;
    return room + tree.tensors.length > 0 ? drawTree(tree, titleOf(tree), room + tree.tensors.length, maxCost) : [];
  });
  const notes = [
    trees.length === 0 && 'Nothing is summed, so there is no order to choose.',
    room < 0 && `${formatCount(-room)} more rows are left out. einloom explain prints them all.`,
    trees.some(({ isBound, steps }) => isBound.slice(-steps.length).includes(true)) &&
      'A step marked “once” needs only params, and is done when they are bound.',
  ];
  return [...drawn, ...notes.flatMap((note) => (note ? make('p', 'note', note) : []))];
}
