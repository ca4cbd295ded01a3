/** Letter strings, with the meaning that they have in NumPy. */

import { EinloomError } from '../../base/errors.js';
import { contract } from '../build.js';
import { affine, plain } from '../index-map.js';
import type { Node } from '../node.js';
import { checkOperandCount, type GivenSizes, IndexTable, implicitOutput, rankError } from './labels.js';
import { matchAt } from './lexer.js';
import { asTyped, INVISIBLE } from './pasted.js';
import { count, fail, failOnCharacter } from './source.js';

const ELLIPSIS = '...';
const TOKEN = /(?:\p{L}\p{M}*|\.\.\.|->|[…→,\s\u200B])/uy;
const EXPECTED = " Expected a letter, ',', '...' or '->'.";
const BRACKETS = " Longer names and groups need brackets, as in '[batch, (h w)] -> [batch, h, w]'.";

function parseLetters(text: string): { inputs: string[][]; output?: string[] } {
  let labels: string[] = [];
  let output: string[] | undefined;
  const inputs = [labels];
  const typed = asTyped(text);
  for (let offset = 0; offset < text.length; ) {
    const at = { text, offset };
    const token =
      matchAt(TOKEN, typed, offset) ??
      failOnCharacter(at, /[(\d_]/.test(typed[offset]) ? EXPECTED + BRACKETS : EXPECTED);
    offset += token.length;
    if (token === ELLIPSIS || token === '…') {
      if (labels.includes(ELLIPSIS)) fail(at, 'syntax', "An operand or a result can have only one '...'.");
      labels.push(ELLIPSIS);
    } else if (/[,>→]/.test(token)) {
      if (output) fail(at, 'syntax', `There can be only one result, so '${token}' cannot come after '->'.`);
      labels = [];
      if (token === ',') inputs.push(labels);
      else output = labels;
    } else if (token.trim() && token !== INVISIBLE) labels.push(token.normalize());
  }
  return { inputs, output };
}

/** Gives the axes under an ellipsis labels that count from its right end, which is how they broadcast. */
function expand(labels: readonly string[], rank: number): string[] {
  const covered = Array.from({ length: rank }, (_, at) => `${ELLIPSIS}${at - rank}`);
  return labels.flatMap((label) => (label === ELLIPSIS ? covered : label));
}

function ellipsisRank(labels: readonly string[], node: Node, operand: number): number {
  const hasEllipsis = labels.includes(ELLIPSIS);
  const letters = labels.length - Number(hasEllipsis);
  const rank = node.shape.length - letters;
  if (rank < 0 || (rank > 0 && !hasEllipsis)) throw rankError(operand, node, letters);
  return rank;
}

/** An axis of size 1 stretches to match other operands, but never to match a diagonal's other axis. */
function bindSizes(inputs: readonly string[][], operands: readonly Node[]): IndexTable {
  const table = new IndexTable();
  for (const [k, { shape }] of operands.entries()) {
    const own = new IndexTable();
    for (const [at, label] of inputs[k].entries()) {
      own.bind(label, shape[at], `axis ${at} of operand ${k}`);
      if (shape[at] !== 1) table.bind(label, shape[at], `operand ${k}`);
    }
  }
  for (const [k, labels] of inputs.entries()) {
    for (const label of labels) if (!table.get(label)) table.bind(label, 1, `operand ${k}`);
  }
  return table;
}

/** Refuses axes that are named by words, as einops has them, when the letters would not fit the operands anyway. */
function checkNotWords(text: string, inputs: readonly string[][], operands: readonly Node[]): void {
  const sides = text
    .split(/->|→/)
    .map((side) => side.split(',').map((term) => term.match(/\.\.\.|[\p{L}\p{M}]+/gu) ?? []));
  const fit = (terms: readonly string[][]): boolean =>
    terms.every((labels, k) => labels.includes(ELLIPSIS) || labels.length === operands[k]?.shape.length);
  if (fit(inputs) || !fit(sides[0]) || !/\p{L}\s+\p{L}/u.test(text)) return;
  const brackets = sides.map((terms) => terms.map((words) => `[${words.join(', ')}]`).join(', ')).join(' -> ');
  throw new EinloomError(
    'shape',
    `Here each letter is an index. To name indices by words, use brackets: '${brackets}'.`,
  );
}

export function buildFromLetters(text: string, operands: readonly Node[], sizes: GivenSizes): Node {
  const written = parseLetters(text);
  checkOperandCount(written.inputs.length, operands);
  checkNotWords(text, written.inputs, operands);
  const ranks = operands.map((node, k) => ellipsisRank(written.inputs[k], node, k));
  const rank = ranks.reduce((a, b) => Math.max(a, b));
  const letters = written.inputs.flat().filter((label) => label !== ELLIPSIS);
  const output = written.output ?? [ELLIPSIS, ...implicitOutput(letters)];
  if (rank > 0 && !output.includes(ELLIPSIS)) {
    const covers = `${count(rank, 'axis', 'axes')} of operand ${ranks.indexOf(rank)}`;
    throw new EinloomError('shape', `'...' covers ${covers}, so the result needs a '...' too.`);
  }
  const inputs = written.inputs.map((labels, k) => expand(labels, ranks[k]));
  const table = bindSizes(inputs, operands);
  table.bindGiven(sizes, letters.concat(output));
  const factors = operands.map((node, k) => ({
    node,
    axes: inputs[k].map((label, at) => {
      const [index] = table.result([label]);
      return node.shape[at] === 1 && index.size !== 1 ? affine([], 0) : plain(index);
    }),
  }));
  return contract(factors, table.result(expand(output, rank)).map(plain));
}
